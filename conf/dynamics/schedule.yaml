_target_: qnexp.Schedule
