_target_: qnexp.Geometric
