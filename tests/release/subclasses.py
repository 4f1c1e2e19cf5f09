"""What our classes add to the identity of a user's. Under 0.2.0 it printed subclasses.json."""

import json

import qnexp
from qnexp.identity import recorded

NEED_NOTHING = """
A2c Bursty Demands Dqn Drift DynamicEfficient DynamicFifo Edf EnsemblePhysics Geometric Grid Hotspot
MaxSuccess MaxWeight Milp MixedRequests OnDemand Outages PaperPhysics Poisson Ppo RepeaterPhysics
SingleRequests Static StaticEfficient StaticFifo StoredPairs SuccessEnhancement WattsStrogatz
"""


def hashes(name):
    """Of a notebook's subclass with one more key, and of our own object when a user's holds it."""
    base = getattr(qnexp, name)
    namespace = {"__module__": "a_notebook", "__annotations__": {"note": int}, "note": 1}
    subclass = type(base)("Mine", (base,), namespace)
    holder = type("Holder", (), {"__module__": "a_notebook"})()
    holder.held = base()
    return [
        recorded("part", subclass())["part.definition"],
        recorded("part", holder)["part.self.held"],
    ]


if __name__ == "__main__":
    assert qnexp.__version__ == "0.2.0"
    print(json.dumps({name: hashes(name) for name in NEED_NOTHING.split()}, indent=0))
