# Needs the slurm extra. Add your cluster's details, as in hydra.launcher.partition=cpu.
defaults:
  - submitit_slurm

timeout_min: 60
cpus_per_task: 1
mem_gb: 4
array_parallelism: 64
