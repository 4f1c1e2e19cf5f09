defaults: [/generated@_here_, _self_]

_target_: qnexp.Grid
rows: 4
columns: 5
