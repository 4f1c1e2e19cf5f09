_target_: qnexp.Milp
similarity: ${milp_similarity}
