"""Sampled picks, and what each was worth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from qnexp.learning.picking import Matrix, Picking
from qnexp.learning.policy import Policy
from qnexp.learning.settings import PpoSettings


@dataclass(slots=True)
class Pick:
    state: Matrix
    choice: int
    """A row of `state`."""
    log_probability: float = 0.0
    value: float = 0.0
    credit: float = 0.0
    """The reward that it learns from."""
    ends_slot: bool = False
    advantage: float = 0.0


def sample(policy: Policy, states: Sequence[Matrix], rng: np.random.Generator) -> list[Pick]:
    """One pick in each state, from one pass through the policy."""
    with torch.inference_mode():
        log_probabilities, values = (part.cpu().numpy() for part in policy(states))
    choices = (log_probabilities + rng.gumbel(size=log_probabilities.shape)).argmax(axis=1)
    chosen = log_probabilities[np.arange(len(states)), choices]
    return list(map(Pick, states, choices.tolist(), chosen.tolist(), values.tolist()))


def carry_out(pick: Pick, picking: Picking) -> None:
    row = picking.choices[pick.choice]
    if picking.settings.shaping:
        pick.credit = picking.credited_pick(row)
    else:
        picking.pick(row)
    pick.ends_slot = not picking.choices


def discount_after(pick: Pick, settings: PpoSettings) -> float:
    """The weight of all that follows the pick. Shaped credits stay within their slot."""
    return 0.0 if pick.ends_slot and settings.shaping else settings.discount


def estimate_advantages(picks: Sequence[Pick], next_value: float, settings: PpoSettings) -> None:
    """GAE over consecutive picks. `next_value` stands for all that follows the last one."""
    advantage = 0.0
    for pick in reversed(picks):
        discount = discount_after(pick, settings)
        surprise = pick.credit + discount * next_value - pick.value
        advantage = pick.advantage = surprise + discount * settings.gae_lambda * advantage
        next_value = pick.value
