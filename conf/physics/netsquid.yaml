defaults: [/hardware@_here_, _self_]

_target_: qnexp.NetSquidPhysics
samples: 1000 # slots simulated for each path
seed: 0
