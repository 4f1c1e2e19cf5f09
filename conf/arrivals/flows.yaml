_target_: qnexp.Flows
