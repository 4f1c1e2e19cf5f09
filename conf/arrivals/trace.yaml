_target_: qnexp.Trace
