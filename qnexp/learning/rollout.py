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
    slots_passed: int = 1
    """Until the next pick, if this one ends its slot."""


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


def look_ahead(pick: Pick, picking: Picking, arrived: Sequence[float]) -> None:
    """Join a slot's last pick to the slot that `picking` has begun, in which picks go on.

    `arrived` is the value that came in each slot since. No pick changes it, so taking it off
    changes no best policy, and leaves the critic only the value that is lost: far less noise.
    """
    settings, pick.slots_passed = picking.settings, len(arrived)
    assert settings.slot_discount is not None
    for passed, value in enumerate(arrived, start=1):
        pick.credit -= settings.slot_discount**passed * value / picking.top_value
    if settings.shaping:  # The slot's own picks are credited only with changes to its prospect.
        pick.credit += discount_after(pick, settings) * picking.prospect()


def discount_after(pick: Pick, settings: PpoSettings) -> float:
    """The weight of all that follows the pick. Shaped credits usually stay within their slot."""
    if pick.ends_slot and settings.slot_discount is not None:
        return settings.slot_discount**pick.slots_passed
    return 0.0 if pick.ends_slot and settings.shaping else settings.discount


def estimate_advantages(picks: Sequence[Pick], next_value: float, settings: PpoSettings) -> None:
    """GAE over consecutive picks. `next_value` stands for all that follows the last one."""
    advantage = 0.0
    for pick in reversed(picks):
        discount = discount_after(pick, settings)
        surprise = pick.credit + discount * next_value - pick.value
        advantage = pick.advantage = surprise + discount * settings.gae_lambda * advantage
        next_value = pick.value
