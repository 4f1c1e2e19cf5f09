# @package _global_
# The paper's network and physics, at a load that leaves schedulers room to differ.
defaults:
  - override /topology: ws20
  - override /physics: paper

arrivals:
  rate: 18
retries:
  max: 0
max_wait_slots: 5
cooldown_slots: 5
