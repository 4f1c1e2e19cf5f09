defaults:
  - _self_
  - topology: ws20
  - physics: paper
  - arrivals: poisson
  - requests: single
  - pairs: on_demand
  - retries: none
  - dynamics: static
  - scheduler: dynamic_efficient
  - ppo: quick
  - experiment: null
  - override hydra/help: qnexp
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

slots: 1000
seed: 0 # traffic, physics and dynamics
queue_limit: 10000
max_wait_slots: null
milp_similarity: null # read by scheduler=milp alone, so that an experiment can set it

wandb:
  mode: auto # auto, online, offline or disabled
  project: qnexp
  entity: null

# The keys below exist for every option of their group, so that sweeps compose.
topology:
  seed: 0
  duplex: false
  channels: 1
  memories: null
  mean_link_km: null

# null is the scheduler's own default. A scheduler ignores the keys that it does not take.
scheduler:
  on_conflict: null
  candidates: null
  similarity: null
  good_below: null
  worst_above: null
  request_weight: null
  time_limit_s: null
  link_price: null
  fairness: null
  checkpoint: null
  online: null

hydra:
  job:
    name: qnexp
    chdir: false
  # qnexp writes .hydra itself, once it knows that no finished run is in the way.
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${qnexp.token:}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${qnexp.token:}-sweep
    subdir: ${qnexp.job_name:}
