_target_: qnexp.QPass
candidates: 50
range: 3 # how many hops from a gap a bridge may reach
