# physics=repeater with the figures of SquidASM's trapped-ion example (QuTech-Delft/squidasm),
# which cites arXiv:2207.10579. docs/repeaters.md derives each value.
defaults: [repeater, _self_]

link_efficiency: 0.00616 # double click: 1/2 x 0.111 x 0.111, a photon efficiency for each end
prepare_us: 36 # initializing the ion
source_fidelity: 0.945 # (1 + V)/2 at a visibility V of 0.89
depolarizing_rate_hz: 0 # no T1 decay
memory_dephasing_rate_hz: 11.76 # T2 = 85 ms
swap_error: 0.1 # the two-qubit gate depolarizes with this probability
purification_error: 0.1 # the same gate
fidelity_threshold: 0.5 # paths with a swap hardly reach 0.83
