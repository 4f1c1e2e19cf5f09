_target_: qnexp.Milp
candidates: 2
similarity: ${milp_similarity}
request_weight: 10
time_limit_s: 5
