_target_: qnexp.Schedule
path: ??? # a table of slot, source, target, and loss_db, attenuation_db_km or length_km
