defaults: [/generated@_here_, _self_]

_target_: qnexp.Geometric
nodes: 20
radius: 0.5
layout_seed: null # follows topology.seed
