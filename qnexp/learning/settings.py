"""The settings of PPO training. Importing them does not import torch."""

from qnexp.settings import Seed, Settings


class PpoSettings(Settings):
    seed: Seed = 0
