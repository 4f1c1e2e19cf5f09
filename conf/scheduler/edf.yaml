_target_: qnexp.Edf
