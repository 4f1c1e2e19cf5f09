_target_: qnexp.GreedyHops
