_target_: qnexp.RepeaterPhysics
