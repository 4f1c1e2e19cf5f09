_target_: qnexp.MaxWeight
candidates: 4
time_limit_s: 5
