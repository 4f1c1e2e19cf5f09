_target_: qnexp.FileTopology
