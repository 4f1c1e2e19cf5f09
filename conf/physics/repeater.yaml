_target_: qnexp.RepeaterPhysics
slot_us: 50000
link_efficiency: 0.4 # an attempt's chance without fibre loss
modes: 1 # attempts made at once
prepare_us: 1 # an attempt's time without flight
light_us_per_km: 5
source_fidelity: 0.99 # for links that state none
depolarizing_rate_hz: 1 # of each stored qubit
memory_dephasing_rate_hz: 0 # 1/T2
t2_ms: null # another way to set that rate
swap_success: 1
swap_error: 0
cutoff_us: null # the age at which a pair is discarded
fidelity_threshold: 0.83
streaming: false # whether a path of a request for several pairs goes on after a delivery
swap_order: asap # or sequential, or nested
purification_rounds: 0 # the most rounds of DEJMPS on a link
purify: as_needed # or always, or for_key
purification_error: 0
delays: false # whether heralds, and news of swaps and of purification, take time to travel
error_correction: 1.16 # what it costs, over the Shannon limit
key_block_pairs: null # the pairs in a block of key; null is the limit of long blocks
