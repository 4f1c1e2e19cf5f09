# @package _global_
# The default scenario of Shi and Qian's Q-CAST.
defaults:
  - override /topology: waxman
  - override /physics: one_shot
  - override /pairs: reserved
  - override /arrivals: flows

# Every topology takes these, so another one may be chosen beside this experiment.
topology:
  mean_link_success: 0.6
  channels: [3, 7]
  memories: [10, 14]
arrivals:
  want: pairs
max_utility_alpha: 0
