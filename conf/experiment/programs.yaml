# @package _global_
# Six processors around a switch run programs of 1 to 192 remote gates, on busy links.
defaults:
  - override /topology: star
  - override /physics: repeater
  - override /arrivals: programs

topology:
  leaves: 6
  lengths_km: [10]
  attenuations_db_km: [0.2]
  channels: 2
physics:
  slot_us: 500
arrivals:
  examples: [ghz_16, ansatz_12, qaoa_16, qft_16, qft_24]
  qubits: 8
  rate: 0.06
slots: 2000
