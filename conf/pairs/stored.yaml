_target_: qnexp.StoredPairs
cutoff_slots: null # the age at which a pair is discarded
use: newest # or oldest
buffer: null # the pairs that a link may hold; null is its channels
refresh: false # whether a new pair replaces the oldest where there is no room
