# The paper's hyperparameters and training length.
defaults: [quick, _self_]

epochs: null # 1,000, or 1,500 from 30 nodes up
learning_rate: 1.0e-4
look_ahead: true
