"""The settings of training. Importing them does not import torch."""

from importlib.util import find_spec
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from qnexp.errors import InputError
from qnexp.network.network import Network
from qnexp.schedulers.candidates import CandidateCount
from qnexp.settings import ADDED, NonNegative, Positive, PositiveCount, Probability, Seed, Settings
from qnexp.shell import pasteable

Width = Annotated[PositiveCount, Field(le=4096)]
Weight = Annotated[NonNegative, Field(le=1e6)]

PRESETS: dict[str, dict[str, Any]] = {
    "quick": {},
    "paper": {
        "epochs": None,
        "batch_size": 64,
        "learning_rate": 1e-4,
        "clip": 0.1,
        "gae_lambda": 0.95,
        "shaping": False,
    },
    "graph": {
        "agent": "graph",
        "candidates": 8,
        "hidden": 32,
        "epochs": 200,
        "learning_rate": 3e-3,
        "discount": 1.0,
    },
}
_ONLY_FOR = {
    "paper": ("embedding", "efficiency_weight", "success_weight", "failure_weight"),
    "graph": ("link_price",),
}


class PpoSettings(Settings):
    """The `ppo.*` keys. The defaults are those of `ppo=quick`."""

    _learner: ClassVar[str] = "ppo"
    _unused: ClassVar[tuple[str, ...]] = ()
    """The keys that mean nothing to this learner."""

    seed: Seed = 0
    agent: Literal["paper", "graph"] = "paper"
    candidates: CandidateCount = 2
    max_requests: Annotated[PositiveCount, Field(le=100_000)] | None = None
    """The requests that the matrix has room for. None is twice the usual most arrivals."""
    hidden: Width = 256
    embedding: Width = 16

    efficiency_weight: Weight = 0.4
    success_weight: Weight = 0.6
    failure_weight: Weight = 0.01
    link_price: Weight = 0.002

    traffic: Annotated[Literal["auto", "scenario"], ADDED] = "auto"
    """`auto` replaces arrivals that are too sparse to learn from, and `scenario` keeps them."""
    epochs: PositiveCount | None = 120
    """None is the paper's length: 1,000, or 1,500 from 30 nodes up."""
    rollout_picks: Annotated[PositiveCount, Field(le=2**20)] = 1024
    environments: Annotated[PositiveCount, Field(le=1024)] = 32
    batch_size: PositiveCount = 256
    iterations: PositiveCount = 3
    learning_rate: Annotated[Positive, Field(le=1)] = 1e-3
    final_learning_rate: Probability = 1e-7
    discount: Probability = 0.99
    slot_discount: Annotated[Probability | None, Field(lt=1), ADDED] = None
    """If set, a pick is credited with later slots too, each worth this share of the one before."""
    gae_lambda: Probability = 0.0
    shaping: bool = True
    """Credit each pick with its own effect on the slot's expected reward: far less noise."""
    clip: Positive = 0.2
    value_weight: Weight = 0.15
    entropy_weight: Weight = 0.01
    device: Literal["cpu", "gpu"] = "cpu"

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.rollout_picks % self.environments:
            raise ValueError(
                f"rollout_picks={self.rollout_picks}: must be a multiple of environments "
                f"({self.environments})"
            )
        if self.slot_discount is not None and self.agent == "paper":
            raise ValueError(
                f"slot_discount={self.slot_discount}: needs ppo=graph, since the paper's agent "
                "cannot let a request wait"
            )
        return self

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Self:
        """The settings of `ppo=quick`, `ppo=paper` or `ppo=graph`.

        >>> PpoSettings.preset("paper", seed=1).learning_rate
        0.0001
        """
        if name not in PRESETS:
            raise InputError(f"unknown preset {name!r}; choose from {', '.join(PRESETS)}")
        return cls(**PRESETS[name] | changes)

    def describe(self) -> dict[str, Any]:
        unused = _ONLY_FOR["graph" if self.agent == "paper" else "paper"]
        return {
            key: value
            for key, value in super().describe().items()
            if key not in unused and key not in self._unused
        }

    def _epochs_on(self, network: Network) -> int:
        return self.epochs or (1000 if len(network.nodes) < 30 else 1500)


class A2cSettings(PpoSettings):
    """All that a training by A2C depends on."""

    _learner = "a2c"
    _unused = ("clip", "iterations")

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"learner": self._learner}


class DqnKeys(Settings):
    """The keys that only DQN has."""

    replay_picks: Annotated[PositiveCount, Field(le=2**22)] = 16_384
    """The replay buffer keeps this many of the latest picks."""
    target_updates: PositiveCount = 24
    """The target network is renewed after this many updates."""
    final_epsilon: Probability = 0.05
    """The share of random picks falls from 1 to this, over the first fifth of the training."""


class DqnSettings(DqnKeys, PpoSettings):
    """All that a training by DQN depends on."""

    _learner = "dqn"
    _unused = ("clip", "gae_lambda", "value_weight", "entropy_weight")

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"learner": self._learner}


SETTINGS_OF = {kind._learner: kind for kind in (PpoSettings, A2cSettings, DqnSettings)}


def require_extra() -> None:
    """Refuse at once, and without importing them, if the learning libraries are missing."""
    if missing := [name for name in ("torch", "lightning", "gymnasium") if not find_spec(name)]:
        raise InputError(
            f"learned schedulers need the ppo extra ({', '.join(missing)} not found): "
            + pasteable("pip", "install", "gymnasium", "lightning", "torch")
        )
