# @package _global_
# SURFnet with quantum memories. In a slot this short, long paths often fail.
defaults:
  - override /topology: topohub
  - override /physics: repeater

topology:
  name: topozoo/Surfnet
physics:
  slot_us: 5000
arrivals:
  rate: 4
retries:
  max: 2
max_wait_slots: 5
cooldown_slots: 5
