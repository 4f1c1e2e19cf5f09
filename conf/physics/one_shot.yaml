# The routing literature's model: one attempt a slot, and perfect pairs.
_target_: qnexp.OneShotPhysics
