slots: 40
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
  duplex: null
  channels: 1
  memories: null
  mean_link_km: null
  _target_: qnexp.FileTopology
  path: ring.csv
  attenuation_db_km: 0.2
  parallel_links: merge
scheduler:
  on_conflict: null
  candidates: 16
  similarity: null
  good_below: null
  worst_above: null
  request_weight: null
  time_limit_s: null
  link_price: 0
  fairness: 0
  checkpoint: null
  online: null
  _target_: qnexp.MaxSuccess
physics:
  slot_us: 800
  attempts: 5
  attempt_mode: sequential
  source_fidelity: 0.97
  fidelity_threshold: 0.83
  depolarizing_rate_hz: 1
  dephasing_rate_hz: 10000
  light_us_per_km: 5
  swap_us: 0.5
  gate_us: 0.01
  coupling_loss: 0
  swap_success: 0.8
  swaps_can_fail: false
  _target_: qnexp.EnsemblePhysics
  purification_rounds: 0
arrivals:
  _target_: qnexp.Trace
  path: trace.csv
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
