slots: 10
seed: 0
queue_limit: 10000
max_wait_slots: null
milp_similarity: null
figures: false
metric: null
wandb:
  mode: auto
  project: null
  entity: null
topology:
  seed: 0
  duplex: false
  channels: 1
  memories: null
  mean_link_km: null
  repeater_spacing_km: null
  lengths_km:
  - 5
  - 6
  - 7
  - 8
  - 9
  - 10
  - 11
  - 12
  - 13
  - 14
  - 15
  attenuations_db_km:
  - 0.15
  - 0.2
  - 0.25
  - 0.3
  - 0.35
  load_rate: 2
  load_max: 4
  _target_: qnexp.WattsStrogatz
  nodes: 10
  neighbors: 6
  rewiring: 0.25
physics:
  _target_: qnexp.RepeaterPhysics
  slot_us: 50000
  link_efficiency: 0.4
  modes: 1
  prepare_us: 1
  light_us_per_km: 5
  source_fidelity: 0.99
  depolarizing_rate_hz: 1
  memory_dephasing_rate_hz: 0
  swap_success: 1
  swap_error: 0
  cutoff_us: null
  fidelity_threshold: 0.83
arrivals:
  _target_: qnexp.Poisson
  rate: null
  min: null
  max: null
requests:
  _target_: qnexp.MixedRequests
  classes:
    computing:
      share: 0.25
      min_fidelity: null
      deadline_slots: 0
      value: 4
      pairs: null
      nodes: null
    keys:
      share: 0.25
      min_fidelity: 0.85
      deadline_slots: 100
      value: 2
      pairs: 4
      nodes: null
    sensing:
      share: 0.5
      min_fidelity: null
      deadline_slots: 20
      value: null
      pairs: null
      nodes: null
pairs:
  _target_: qnexp.OnDemand
retries:
  max: 0
dynamics:
  _target_: qnexp.Static
scheduler:
  _target_: qnexp.Edf
ppo:
  _target_: qnexp.PpoSettings
  seed: 0
  agent: paper
  candidates: 2
  max_requests: null
  hidden: 256
  embedding: 16
  efficiency_weight: 0.4
  success_weight: 0.6
  failure_weight: 0.01
  link_price: 0.002
  traffic: auto
  epochs: 120
  rollout_picks: 1024
  environments: 32
  batch_size: 256
  iterations: 3
  learning_rate: 0.001
  final_learning_rate: 1.0e-07
  discount: 0.99
  slot_discount: null
  gae_lambda: 0
  shaping: true
  clip: 0.2
  value_weight: 0.15
  entropy_weight: 0.01
  device: cpu
