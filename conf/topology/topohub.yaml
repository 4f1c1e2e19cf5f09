_target_: qnexp.TopoHub
name: topozoo/Surfnet
duplex: null # false, since TopoHub does not say
attenuation_db_km: 0.2
parallel_links: merge # or channels
