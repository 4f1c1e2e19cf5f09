_target_: qnexp.Drift
