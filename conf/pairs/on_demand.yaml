_target_: qnexp.OnDemand
