_target_: qnexp.MaxSuccess
