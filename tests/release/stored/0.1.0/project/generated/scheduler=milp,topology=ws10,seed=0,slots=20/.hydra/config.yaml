slots: 20
seed: 0
queue_limit: 10000
max_wait_slots: null
milp_similarity: null
wandb:
  mode: auto
  project: qnexp
  entity: null
topology:
  seed: 0
  duplex: false
  channels: 1
  memories: null
  mean_link_km: null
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
scheduler:
  on_conflict: null
  candidates: 2
  similarity: null
  good_below: null
  worst_above: null
  request_weight: 10
  time_limit_s: 5
  link_price: null
  fairness: null
  checkpoint: null
  online: null
  _target_: qnexp.Milp
physics:
  slot_us: 800
  attempts: 5
  attempt_mode: sequential
  source_fidelity: 0.9
  fidelity_threshold: 0.83
  depolarizing_rate_hz: 1000
  dephasing_rate_hz: 100000
  light_us_per_km: 5
  swap_us: 0.5
  gate_us: 0.01
  coupling_loss: 0
  swap_success: 0.8
  swaps_can_fail: false
  _target_: qnexp.PaperPhysics
arrivals:
  _target_: qnexp.Poisson
  rate: null
  min: null
  max: null
retries:
  max: 0
dynamics:
  _target_: qnexp.Static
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
  epochs: 120
  rollout_picks: 1024
  environments: 32
  batch_size: 256
  iterations: 3
  learning_rate: 0.001
  final_learning_rate: 1.0e-07
  discount: 0.99
  gae_lambda: 0
  shaping: true
  clip: 0.2
  value_weight: 0.15
  entropy_weight: 0.01
  device: cpu
