_target_: qnexp.Trace
path: ??? # a table of slot, source and destination
