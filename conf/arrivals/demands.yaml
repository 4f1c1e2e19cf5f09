_target_: qnexp.Demands
