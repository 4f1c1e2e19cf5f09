_target_: qnexp.MaxUtility
alpha: ${max_utility_alpha} # 0 gives the most in all, 1 is proportionally fair, more is fairer
utility: pairs # or key
reroute: false # under pairs=reserved, true routes after the links' attempts
candidates: 24
