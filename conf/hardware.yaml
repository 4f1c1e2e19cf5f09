slot_us: 800
attempts: 5
attempt_mode: sequential # or parallel
source_fidelity: 0.9
fidelity_threshold: 0.83
depolarizing_rate_hz: 1000
dephasing_rate_hz: 100000
light_us_per_km: 5
swap_us: 0.5
gate_us: 0.01
coupling_loss: 0
swap_success: 0.8 # always part of the path cost
swaps_can_fail: false # true applies swap_success to attempts too
error_correction: 1.16 # what it costs, over the Shannon limit
key_block_pairs: null # the pairs in a block of key; null is the limit of long blocks
