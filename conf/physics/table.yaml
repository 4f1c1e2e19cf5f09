defaults: [/hardware@_here_, _self_]

_target_: qnexp.TablePhysics
path: ??? # a table of samples; qnexp tabulate makes one
