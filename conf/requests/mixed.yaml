_target_: qnexp.MixedRequests
classes:
  # A computation wants one pair now.
  computing: {share: 0.25, min_fidelity: null, deadline_slots: 0, value: 4, pairs: null, nodes: null}
  # Key distribution wants many pairs that yield key, and can wait.
  keys: {share: 0.25, min_fidelity: 0.85, deadline_slots: 100, value: 2, pairs: 4, nodes: null}
  sensing: {share: 0.5, min_fidelity: null, deadline_slots: 20, value: null, pairs: null, nodes: null}
