_target_: qnexp.Periodic
