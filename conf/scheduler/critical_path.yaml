_target_: qnexp.CriticalPath
