defaults: [/generated@_here_, _self_]

_target_: qnexp.WattsStrogatz
nodes: 20
neighbors: 10
rewiring: 0.25
