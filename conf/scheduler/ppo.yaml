_target_: qnexp.Ppo
ppo: ${ppo}
checkpoint: null # null trains a policy once, and caches it
online: false # go on learning during the run
