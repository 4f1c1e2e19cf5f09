_target_: qnexp.FileTopology
path: ???
duplex: null # what the file says, or else false
attenuation_db_km: 0.2 # for links that state none
parallel_links: merge # or channels
