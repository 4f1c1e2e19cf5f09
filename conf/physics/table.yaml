defaults: [/hardware@_here_, _self_]

_target_: qnexp.TablePhysics
path: ??? # a table of samples; python -m qnexp.tabulate makes one
