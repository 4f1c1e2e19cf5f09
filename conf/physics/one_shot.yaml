# The routing literature's model: one attempt a slot, and perfect pairs.
_target_: qnexp.OneShotPhysics
slot_us: 1000
link_success: null # p; null is the fibre's transmission
swap_success: 0.9 # q
error_correction: 1.16 # what it costs, over the Shannon limit
key_block_pairs: null # the pairs in a block of key; null is the limit of long blocks
