_target_: qnexp.Ppo
ppo: ${ppo}
