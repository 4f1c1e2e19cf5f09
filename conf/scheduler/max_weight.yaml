_target_: qnexp.MaxWeight
candidates: 4
search_stock: true # false keeps to the candidates, whichever links hold pairs
time_limit_s: 5
