# An agent that sees no node numbers, so one policy runs on any network.
defaults: [quick, _self_]

agent: graph
candidates: 8
hidden: 32
epochs: 200
learning_rate: 3.0e-3
discount: 1
