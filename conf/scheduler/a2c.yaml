_target_: qnexp.A2c
ppo: ${ppo}
checkpoint: null # null trains a policy once, and caches it
