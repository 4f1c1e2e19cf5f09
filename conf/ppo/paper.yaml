# The paper's hyperparameters and training length.
defaults: [quick, _self_]

epochs: null # 1,000, or 1,500 from 30 nodes up
batch_size: 64
learning_rate: 1.0e-4
clip: 0.1
gae_lambda: 0.95
shaping: false
