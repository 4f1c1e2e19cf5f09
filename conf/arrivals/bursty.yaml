_target_: qnexp.Bursty
rate: null # the mean over all slots; null is the topology's
min: null
max: null
mean_on_slots: 10
mean_off_slots: 10
