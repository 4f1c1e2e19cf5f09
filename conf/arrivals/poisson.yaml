_target_: qnexp.Poisson
