# @package _global_
# The reading of the paper that matches its tables rather than its text.
topology:
  duplex: true
milp_similarity: 0.2
