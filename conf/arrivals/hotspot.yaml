_target_: qnexp.Hotspot
rate: null # the topology's load, clipped to 1 and its maximum
min: null
max: null
hotspots: 2 # how many of the best-linked nodes are hot
nodes: null # or the hot nodes by name
share: 0.8 # of requests that go to a hot node
weights: null # or a matrix of pair weights
path: null # or a table of source, destination and weight
