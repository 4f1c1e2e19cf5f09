# Each link of a generated network draws one length and one attenuation.
lengths_km: [5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]
attenuations_db_km: [0.15, 0.2, 0.25, 0.3, 0.35]
# The traffic while arrivals.rate is unset: the Poisson rate, and the most arrivals a slot.
load_rate: 6
load_max: 8
