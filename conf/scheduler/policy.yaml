# A policy that you trained on the Gymnasium environment. Set policy, path or both.
_target_: qnexp.PolicyScheduler
ppo: ${ppo}
