_target_: qnexp.Outages
