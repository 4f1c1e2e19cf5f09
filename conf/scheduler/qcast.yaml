_target_: qnexp.QCast
