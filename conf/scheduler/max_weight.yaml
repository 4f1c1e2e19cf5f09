_target_: qnexp.MaxWeight
