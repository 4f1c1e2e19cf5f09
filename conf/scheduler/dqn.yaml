_target_: qnexp.Dqn
ppo: ${ppo}
checkpoint: null # null trains a policy once, and caches it
replay_picks: 16384 # the size of the replay buffer
target_updates: 24 # updates between renewals of the target network
final_epsilon: 0.05 # the share of random picks, once it has fallen from 1
