"""DQN's memory of its latest picks."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from qnexp.learning.picking import Matrix


class Transition(NamedTuple):
    state: Matrix
    choice: int
    credit: float
    discount: float
    """The weight of `next_state`'s value."""
    next_state: Matrix


class ReplayBuffer:
    """Keeps the latest `capacity` transitions. A state holds only the rows that can be picked."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._kept: list[Transition] = []

    def __len__(self) -> int:
        return len(self._kept)

    def extend(self, transitions: Iterable[Transition]) -> None:
        self._kept += transitions
        del self._kept[: -self._capacity]

    def sample(self, count: int, rng: np.random.Generator) -> list[Transition]:
        return [self._kept[place] for place in rng.integers(len(self), size=count).tolist()]

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values. A state that two transitions share is stored once."""
        states = {id(rows): rows for each in self._kept for rows in (each.state, each.next_state)}
        number = {key: place for place, key in enumerate(states)}
        transitions = [
            (number[id(state)], choice, credit, discount, number[id(next_state)])
            for state, choice, credit, discount, next_state in self._kept
        ]
        return {
            "rows": torch.from_numpy(np.concatenate(list(states.values()))),
            "lengths": torch.tensor([len(rows) for rows in states.values()]),
            "transitions": torch.tensor(transitions, dtype=torch.float64),
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        states = [rows.numpy() for rows in stored["rows"].split(stored["lengths"].tolist())]
        self._kept = [
            Transition(states[int(state)], int(choice), credit, discount, states[int(next_state)])
            for state, choice, credit, discount, next_state in stored["transitions"].tolist()
        ]
