_target_: qnexp.TopoHub
