topology:
  _target_: qnexp.Grid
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
  load_rate: 6.0
  load_max: 8
  rows: 2
  columns: 2
physics:
  _class_: lab.Cold
  _pickle_: physics.pkl
arrivals:
  _target_: qnexp.Poisson
  rate: 1.0
  min: null
  max: null
dynamics:
  _target_: qnexp.Static
retries:
  max: 0
slots: 8
seed: 0
queue_limit: 10000
max_wait_slots: null
cooldown_slots: 0
scheduler:
  _class_: lab.Holder
  _pickle_: scheduler.pkl
