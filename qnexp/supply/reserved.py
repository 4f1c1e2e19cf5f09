from qnexp.supply.stored import ReservedPairs as ReservedPairs
