_target_: qnexp.ShortestJob
