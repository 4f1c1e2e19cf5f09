_target_: qnexp.Waxman
nodes: 100
side_km: 100
mean_degree: 6
attenuations_db_km: [0.2]
# The traffic while arrivals.rate is unset: the Poisson rate, and the most arrivals a slot.
load_rate: 6
load_max: 8
