_target_: qnexp.StoredPairs
