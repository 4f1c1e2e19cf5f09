_target_: qnexp.StoredPairs
cutoff_slots: null # the age at which a pair is discarded
use: newest # or oldest
