_target_: qnexp.Drift
spread: 0.2 # the standard deviation of log attenuation
correlation_slots: 100
