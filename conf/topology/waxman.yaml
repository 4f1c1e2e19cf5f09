_target_: qnexp.Waxman
