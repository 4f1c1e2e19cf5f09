# A policy that you trained on the Gymnasium environment. Set policy, path or both.
_target_: qnexp.PolicyScheduler
policy: null # the dotted name of a function (observation, mask) -> action, or of path's loader
path: null # a saved Stable-Baselines3 model
features: null # the dotted name of the features that the environment had
ppo: ${ppo}
