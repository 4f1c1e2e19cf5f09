_target_: qnexp.TopoHub
name: topozoo/Surfnet
attenuation_db_km: 0.2
parallel_links: merge # or channels
