_target_: qnexp.StaticFifo
