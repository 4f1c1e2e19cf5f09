_target_: qnexp.Line
