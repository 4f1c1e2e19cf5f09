# The routing literature's model: one attempt a slot, and perfect pairs.
_target_: qnexp.OneShotPhysics
slot_us: 1000
link_success: null # p; null is the fibre's transmission
swap_success: 0.9 # q
