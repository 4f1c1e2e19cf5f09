"""PPO as a Lightning module. Its update is apart, because a run that learns online shares it."""

import torch

from qnexp.learning.module import Learner
from qnexp.learning.update import update


class PpoModule(Learner):
    """An epoch is one rollout, and several passes over it."""

    def learn(self, optimizer: torch.optim.Optimizer) -> dict[str, float]:
        picks = self.rollout(self.steps)
        return update(self.policy, optimizer, picks, self.settings, self.rng, self.manual_backward)
