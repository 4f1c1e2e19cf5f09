_target_: qnexp.FileTopology
path: ???
duplex: null # what the file says, or else false
attenuation_db_km: 0.2 # for links that state none
parallel_links: merge # or channels
length_attribute: null # the column or attribute with the lengths, such as weight or qchannel.distance
length_unit: null # km, m, mi or ft, for lengths that state no unit
