_target_: qnexp.StaticEfficient
on_conflict: skip # or stop
