from qnexp.supply.base import ON_DEMAND, OnDemand

__all__ = ["ON_DEMAND", "OnDemand"]
