_target_: qnexp.PaperPhysics
