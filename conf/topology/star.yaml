_target_: qnexp.Star
