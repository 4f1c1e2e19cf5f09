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
cooldown_slots: 0 # up to this many further slots without arrivals, for open requests to end in
milp_similarity: null # read by scheduler=milp alone, so that an experiment can set it
max_utility_alpha: 1.0 # likewise, for scheduler=max_utility
figures: true # false skips the run's pictures; `qnexp draw DIR` makes them later
metric: null # the entry of the summary that a job returns to a sweeper, or a list of them

wandb:
  mode: auto # auto, online, offline or disabled
  project: null # what W&B's own settings say, or else qnexp
  entity: null
  group: null # what WANDB_RUN_GROUP says, or else the sweep's folder
  tags: [] # added to those of WANDB_TAGS

# Every topology takes these.
topology:
  seed: 0
  duplex: false
  channels: 1 # or a range [least, most]
  memories: null # likewise
  mean_link_success: null
  mean_link_km: null
  repeater_spacing_km: null
  node_table: null
  link_table: null
  hardware: {} # such as +topology.hardware.Delft.t2_ms=100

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
