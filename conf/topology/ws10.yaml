_target_: qnexp.WattsStrogatz
nodes: 10
neighbors: 6
load_rate: 2
load_max: 4
