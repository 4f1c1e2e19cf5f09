# @package _global_
# A switch whose twelve users lie at unequal distances, and whose links each keep two pairs.
defaults:
  - override /topology: star
  - override /physics: repeater
  - override /pairs: stored

topology:
  leaves: 12
physics:
  slot_us: 400
  depolarizing_rate_hz: 5
pairs:
  buffer: 2
  refresh: true
arrivals:
  rate: 4
max_wait_slots: 5
cooldown_slots: 5
