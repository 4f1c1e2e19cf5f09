defaults: [/generated@_here_, _self_]

_target_: qnexp.Geometric
nodes: 20
radius: 0.5
layout_seed: 102 # the rare draw with the 132 links of the paper
