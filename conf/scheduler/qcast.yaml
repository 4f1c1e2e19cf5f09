_target_: qnexp.QCast
recovery: true # false reserves only the major paths, and runs on demand too
range: 3 # the most hops that one recovery path replaces
