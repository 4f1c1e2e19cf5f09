_target_: qnexp.Flows
# Give the flows in one of four ways.
between: null # pairs of nodes, such as [[Delft,Leiden],[Delft,Utrecht]]
sites: null # or nodes, of which every pair is a flow
count: null # or this many random pairs; null is 10, or as many as fit
redraw: true # whether random pairs are drawn anew in each slot
path: null # or a table of source and destination
