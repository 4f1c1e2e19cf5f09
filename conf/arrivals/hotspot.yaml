_target_: qnexp.Hotspot
