# Kept for config files that start with 'defaults: [/hardware@_here_, _self_]'. The keys and their
# defaults are those of qnexp.Physics.
