_target_: qnexp.WattsStrogatz
nodes: 30
neighbors: 14
load_rate: 8
load_max: 14
