_target_: oldest.OldestFirst
most: 3
