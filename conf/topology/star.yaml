defaults: [/generated@_here_, _self_]

_target_: qnexp.Star
leaves: 4 # around the hub "0", which only relays
