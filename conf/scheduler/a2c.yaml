_target_: qnexp.A2c
ppo: ${ppo}
