_target_: qnexp.Outages
# Mean times between failures and to repair. An up time of null means never failing.
link_up_slots: 500
link_down_slots: 25
node_up_slots: 5000
node_down_slots: 25
path: null # a schedule, which replaces the random outages
