_target_: qnexp.Demands
rate: null # the topology's load, clipped to 1 and its maximum
min: null
max: null
