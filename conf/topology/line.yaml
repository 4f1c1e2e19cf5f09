defaults: [/generated@_here_, _self_]

_target_: qnexp.Line
nodes: 5 # the inner ones only relay
