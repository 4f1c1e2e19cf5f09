_target_: qnexp.Static
