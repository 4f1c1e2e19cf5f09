_target_: qnexp.MaxSuccess
link_price: 0 # the expected successes that a link must earn
fairness: 0 # above 0, favours waiting requests and badly served node pairs
candidates: 16
