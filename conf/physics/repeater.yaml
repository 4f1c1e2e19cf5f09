_target_: qnexp.RepeaterPhysics
slot_us: 50000
link_efficiency: 0.4 # an attempt's chance without fibre loss
modes: 1 # attempts made at once
prepare_us: 1 # an attempt's time without flight
light_us_per_km: 5
source_fidelity: 0.99 # for links that state none
depolarizing_rate_hz: 1 # of each stored qubit
memory_dephasing_rate_hz: 0 # 1/T2
swap_success: 1
swap_error: 0
cutoff_us: null # the age at which a pair is discarded
fidelity_threshold: 0.83
