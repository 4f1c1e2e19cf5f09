_target_: qnexp.ReservedPairs
