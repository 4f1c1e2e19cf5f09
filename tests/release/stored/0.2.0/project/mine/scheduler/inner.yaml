_target_: qnexp.schedulers.max_weight.scheduler.MaxWeight
candidates: 2
