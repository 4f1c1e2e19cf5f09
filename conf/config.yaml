defaults:
  - _self_
  - topology: ws20
  - physics: null # repeater for flows, imported networks and stated hardware; otherwise paper
  - arrivals: poisson
  - requests: single
  - pairs: on_demand
  - retries: null # a request with a deadline tries again until then
  - dynamics: static
  - scheduler: null # max_utility for flows; otherwise dynamic_efficient
  - ppo: quick
  - experiment: null
  - override hydra/help: qnexp
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# An option's file lists only what differs from its class's defaults. `--cfg job` shows every key.
topology: {}
physics: {}
retries: {}
scheduler: {}

slots: null # as long as a trace; otherwise 1000
seed: 0 # traffic, physics and dynamics
queue_limit: 10000
max_wait_slots: null
cooldown_slots: null # the most further slots without arrivals, for open requests to end in
milp_similarity: null # read by scheduler=milp alone, so that an experiment can set it
max_utility_alpha: 1.0 # likewise, for scheduler=max_utility
figures: true # false skips the run's pictures; `qnexp draw DIR` makes them later
metric: null # the entry of the summary that a run returns to a sweeper, or a list of them

wandb:
  mode: auto # online only if you name a project; or online, offline, disabled
  project: null # what W&B's own settings say, or else qnexp
  entity: null
  group: null # what WANDB_RUN_GROUP says, or else the sweep's folder
  tags: [] # added to those of WANDB_TAGS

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
    subdir: '' # each run's settings name its directory
