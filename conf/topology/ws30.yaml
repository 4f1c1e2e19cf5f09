defaults: [/generated@_here_, _self_]

_target_: qnexp.WattsStrogatz
nodes: 30
neighbors: 14
rewiring: 0.25
load_rate: 8
load_max: 14
