topology:
  _target_: qnexp.WattsStrogatz
  seed: 0
  duplex: false
  channels: 1
  memories: null
  mean_link_km: null
  repeater_spacing_km: null
  mean_link_success: null
  node_table: null
  link_table: null
  hardware: null
  lengths_km:
  - 5.0
  - 6.0
  - 7.0
  - 8.0
  - 9.0
  - 10.0
  - 11.0
  - 12.0
  - 13.0
  - 14.0
  - 15.0
  attenuations_db_km:
  - 0.15
  - 0.2
  - 0.25
  - 0.3
  - 0.35
  load_rate: 2.0
  load_max: 4
  nodes: 10
  neighbors: 6
  rewiring: 0.25
physics:
  _target_: qnexp.PaperPhysics
  slot_us: 800.0
  attempts: 5
  attempt_mode: sequential
  source_fidelity: 0.9
  fidelity_threshold: 0.83
  depolarizing_rate_hz: 1000.0
  dephasing_rate_hz: 100000.0
  light_us_per_km: 5.0
  swap_us: 0.5
  gate_us: 0.01
  coupling_loss: 0.0
  swap_success: 0.8
  swaps_can_fail: false
arrivals:
  _class_: qnexp.traffic.trace.Trace
  _pickle_: arrivals.pkl
dynamics:
  _target_: qnexp.Static
retries:
  max: 0
slots: 5
seed: 0
queue_limit: 10000
max_wait_slots: null
cooldown_slots: 0
scheduler:
  _target_: qnexp.DynamicEfficient
