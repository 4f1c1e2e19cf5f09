_target_: qnexp.MaxUtility
alpha: ${max_utility_alpha} # 0 gives the most in all, 1 is proportionally fair, more is fairer
