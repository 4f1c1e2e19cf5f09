defaults: [/generated@_here_, _self_]

_target_: qnexp.WattsStrogatz
nodes: 10
neighbors: 6
rewiring: 0.25
load_rate: 2
load_max: 4
