_target_: qnexp.TopoHub
name: topozoo/Surfnet
duplex: null # false, since TopoHub does not say
attenuation_db_km: 0.2
parallel_links: merge # or channels
length_attribute: null # the column or attribute with the lengths, if its name does not say so
length_unit: null # km, m, mi or ft, for lengths that state no unit
