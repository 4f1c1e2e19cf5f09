defaults: [/hardware@_here_, _self_]

_target_: qnexp.EnsemblePhysics
purification_rounds: 0 # the most rounds of DEJMPS for a path below fidelity_threshold
