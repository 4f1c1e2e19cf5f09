# physics=repeater with the figures of SquidASM's trapped-ion example (QuTech-Delft/squidasm),
# which cites arXiv:2207.10579.
defaults: [repeater, _self_]

detection_efficiency: 0.111 # a double-click link
visibility: 0.89
dark_count: 1.4e-5
source_fidelity: 1 # the link has no other noise
prepare_us: 36 # initializing the ion
t2_ms: 85 # and no T1 decay
# The two-qubit gate depolarizes each qubit with chance 0.1. That leaves a swapped pair 0.9 of x,
# 0.81 of y and 0.9 of z, and so 0.87 on average.
swap_error: 0.13
swap_us: 1633.6 # that gate takes 107, a one-qubit gate 26.6, and the measurement 1,500
purification_error: 0.19 # the same gate, on both qubits of each pair
fidelity_threshold: 0.5 # paths with a swap hardly reach 0.83
