_target_: qnexp.Grid
