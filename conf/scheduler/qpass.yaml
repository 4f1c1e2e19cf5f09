_target_: qnexp.QPass
