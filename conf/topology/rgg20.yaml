_target_: qnexp.Geometric
layout_seed: 102 # the rare draw with the 132 links of the paper
