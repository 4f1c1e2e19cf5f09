"""Small networks and short trainings."""

import numpy as np
import torch

import qnexp
from qnexp.learning.picking import Layout
from qnexp.learning.policy import Policy
from qnexp.learning.settings import SETTINGS_OF
from qnexp.simulation.scenario import Scenario
from tests.cases import network_of

ID = "qnexp.gym:qnexp/Scheduling-v0"
LEARNERS = {"ppo": qnexp.Ppo, "a2c": qnexp.A2c, "dqn": qnexp.Dqn}
TINY = {"epochs": 2, "rollout_picks": 32, "environments": 4, "hidden": 8}
TINY |= {"evaluation_slots": 0}
OVERRIDES = ["topology=ws10", *(f"ppo.{key}={value}" for key, value in TINY.items())]
MIXED = {"requests": qnexp.MixedRequests()}
STORED = {"physics": qnexp.RepeaterPhysics(slot_us=200), "pairs": qnexp.StoredPairs()}
FLOWS = {"arrivals": qnexp.Flows(between=[[0, 2], [1, 3]], want="pairs")}
RESERVED = {"physics": qnexp.OneShotPhysics(link_success=0.6), "pairs": qnexp.ReservedPairs()}
RING = network_of([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)], km=[5, 8, 11, 7, 14])

# Both routes from 0 to 3 need link 0–1. The cheaper is too long to be confirmed within a slot.
TRAP = network_of([(0, 1), (1, 3), (1, 2), (2, 3)], km=[1, 100, 1, 1], db_km=[0.2, 0, 0.2, 0.2])
ZERO_TO_THREE = qnexp.Hotspot(rate=1, min=1, max=1, weights=np.eye(4, k=3).tolist())


def tiny(preset="quick", learner="ppo", **changes):
    return SETTINGS_OF[learner].preset(preset, **TINY | changes)


def rows(*values):
    """A state of one feature, x."""
    return np.array(values, np.float32)[:, None]


def linear_policy(score, value, offset, **changes):
    """For x > 0 a row scores `score`·x, and a state is worth `value`·mean(x) + `offset`."""
    policy = Policy(tiny("graph", hidden=1, **changes), Layout(1))
    for name, parameter in policy.named_parameters():
        parameter.data.fill_(name.endswith("weight"))
    policy.actor.weight.data.fill_(score)
    policy.critic[2].weight.data.fill_(value)
    policy.critic[2].bias.data.fill_(offset)
    return policy


def sgd(policy, rate):
    return torch.optim.SGD(policy.parameters(), rate)


def scenario_of(network=RING, **parts):
    return Scenario(network=network, **parts)


def weights(checkpoint):
    return [tensor.tolist() for tensor in checkpoint.policy.parameters()]
