# @package _global_
# SURFnet with quantum memories. A long path often fails within a slot, and keeps others waiting.
defaults:
  - override /topology: topohub
  - override /physics: repeater

topology:
  name: topozoo/Surfnet
physics:
  slot_us: 20000
arrivals:
  rate: 4
retries:
  max: 2
max_wait_slots: 5
cooldown_slots: 5
