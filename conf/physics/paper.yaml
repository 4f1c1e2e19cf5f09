defaults: [/hardware@_here_, _self_]

_target_: qnexp.PaperPhysics
