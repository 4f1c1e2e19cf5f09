# @package _global_
# Overload, in which the valuable requests are those that cannot wait.
defaults:
  - override /topology: ws10
  - override /requests: single

requests:
  _target_: qnexp.MixedRequests
  classes:
    urgent: {share: 1, value: 4, deadline_slots: 0}
    patient: {share: 3, value: 1, deadline_slots: 5}
arrivals:
  rate: 24
retries:
  max: 5
cooldown_slots: 5
