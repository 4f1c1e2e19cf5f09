# @package _global_
# Jobs that want two pairs at once in every period arrive faster than a switch can serve them.
defaults:
  - override /topology: star
  - override /physics: repeater
  - override /arrivals: periodic

topology:
  leaves: 6
  lengths_km: [10]
  attenuations_db_km: [0.2]
physics:
  slot_us: 500
arrivals:
  period_slots: 20
  periods: 20
  pairs: 2
  window_us: 5000
  rate: 0.1
slots: 2000
