_target_: qnexp.DynamicFifo
