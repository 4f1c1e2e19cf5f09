_target_: qnexp.RandomOrder
