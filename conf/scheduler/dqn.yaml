_target_: qnexp.Dqn
ppo: ${ppo}
