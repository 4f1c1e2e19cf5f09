_target_: qnexp.NetSquidPhysics
