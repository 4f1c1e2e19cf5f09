_target_: qnexp.StaticEfficient
