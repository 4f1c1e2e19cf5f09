_target_: qnexp.Programs
