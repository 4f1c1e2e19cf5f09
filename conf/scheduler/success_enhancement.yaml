_target_: qnexp.SuccessEnhancement
good_below: 0.6
worst_above: 1.2
similarity: 0.2
candidates: 2
