_target_: qnexp.EnsemblePhysics
