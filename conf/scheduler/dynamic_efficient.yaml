_target_: qnexp.DynamicEfficient
