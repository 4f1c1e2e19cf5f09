_target_: qnexp.Bursty
