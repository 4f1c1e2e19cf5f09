# @package _global_
# A switch with 24 users. Each link holds one pair, and requests come nearly as fast as they can be
# matched, so it matters which are served together and which are left to wait.
defaults:
  - override /topology: star
  - override /physics: repeater
  - override /pairs: stored

topology:
  leaves: 24
physics:
  slot_us: 1000
  depolarizing_rate_hz: 5
pairs:
  buffer: 1
  refresh: true
arrivals:
  rate: 10
max_wait_slots: 3
cooldown_slots: 3
