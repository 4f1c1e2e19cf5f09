"""The settings of training. Importing them does not import torch."""

from importlib.util import find_spec
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from qnexp.errors import InputError
from qnexp.learning.own_code import check_code, found, name_of
from qnexp.network.network import Network
from qnexp.schedulers.candidates import CandidateCount
from qnexp.settings import (
    Count,
    InputFile,
    NonNegative,
    Positive,
    PositiveCount,
    Probability,
    Seed,
    Settings,
)
from qnexp.shell import pasteable

Width = Annotated[PositiveCount, Field(le=4096)]
Weight = Annotated[NonNegative, Field(le=1e6)]

CODE_KEYS = ("reward", "features", "model", "imitate")
FILE_KEYS = (*CODE_KEYS, "start_from")
"""The settings that point to other files. A checkpoint only names what they were."""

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
_WEIGHTS = ("efficiency_weight", "success_weight", "failure_weight")
REWARD_KEYS = ("reward", "agent", "link_price", *_WEIGHTS, "slot_discount", "max_requests")
"""Trainings that differ in one of these earn rewards that cannot be compared."""
_IDLE_BESIDE = {
    "agent=paper": ("link_price",),
    "agent=graph": ("embedding", *_WEIGHTS),
    "reward": (*_WEIGHTS, "link_price", "discount", "gae_lambda"),
    "model": ("embedding",),
}
_GRAPH_ONLY = {
    "slot_discount": "cannot let a request wait",
    "networks": "knows the nodes of one network",
    "imitate": "sees too little to pick as a scheduler does",
}


class PpoSettings(Settings):
    """The `ppo.*` keys: an agent and its training. The defaults are those of `ppo=quick`.

    A key that the learner does not use is no part of a run's identity. A2C does not use `clip` and
    `iterations`. DQN does not use `clip`, `gae_lambda`, `value_weight` and `entropy_weight`.

    Args:
        seed: The seed of the first weights and of the training traffic.
        agent: `paper` knows the nodes of one network, and `graph` runs on any.
        candidates: The number of paths that each request is offered. They are its cheapest paths
            on the empty network that can meet its `min_fidelity`. Under stored pairs, only those
            whose pairs are in stock are offered. Once none of them fits, the graph agent is offered
            the cheapest path that still does.
        max_requests: The requests that the observation has room for. None is twice the usual
            most arrivals in a slot, or the number of flows.
        hidden: The width of the layers.
        embedding: The width of the paper's embeddings.
        reward: Your own `reward(slot, outcome)`, or its dotted name. It turns shaping off, and
            `discount`, `gae_lambda` and the weights of the built-in rewards then have no effect.
            Under stored pairs, it is called after the slot's stock has been used.
        features: Your own `features(slot, request, path)`, appended to each path's row. It is
            called once in a slot for each path on offer. The graph agent's last row, which stops,
            gets zeros.
        model: Your own `torch.nn.Module` class, in place of the built-in network.
        efficiency_weight: The paper's α, the weight of the share of links that were useful.
        success_weight: The paper's β, the weight of the share of requests that succeeded.
        failure_weight: The paper's γ, the price of a request that failed.
        link_price: What the graph agent pays for each link that it uses, in successes.
        traffic: `auto` replaces arrivals that are too sparse to learn from, and `scenario`
            keeps them.
        networks: Train on this many other networks of the topology's family, at most 4,096. Each
            environment moves on to another network every ten epochs, and the held-out runs use
            eight more networks. A topology that its seed does not change is refused.
        start_from: A checkpoint whose weights the training starts with. The policy keeps its
            columns, while the optimizer, the learning rate and the curve start afresh.
        imitate: A scheduler that the graph agent first learns to pick like: the name of an option
            such as `max_success`, the dotted name of your own class, or in Python an object.
        imitation_epochs: The epochs of that teaching. They come before the `epochs`.
        epochs: The epochs of the learner. None is the paper's length: 1,000, or 1,500 from 30
            nodes up. With 0, the policy only imitates.
        rollout_picks: The picks in an epoch.
        environments: The simulations that share those picks.
        batch_size: The picks in one update.
        iterations: The passes over an epoch's picks.
        learning_rate: The learning rate at the start of a cosine schedule.
        final_learning_rate: The learning rate at the end of that schedule.
        discount: The weight of the next pick's value.
        slot_discount: If set, a pick is credited with later slots too, each worth this share of
            the one before.
        gae_lambda: The λ of generalized advantage estimation.
        shaping: Credit each pick with its own effect on the slot's expected reward.
        clip: PPO's bound on the change of a probability ratio.
        value_weight: The weight of the critic's error in the loss.
        entropy_weight: The weight of the entropy in the loss.
        evaluation_slots: The slots of each held-out run during training. None is as many slots
            as make one epoch's picks in all, and eight times that at the end. 0 evaluates nothing.
        device: `cpu` or `gpu`.

    >>> PpoSettings(agent="graph", seed=1).candidates
    2
    """

    code_keys = CODE_KEYS
    learner: ClassVar[str] = "ppo"
    unused: ClassVar[tuple[str, ...]] = ()
    """The keys that mean nothing to this learner."""

    seed: Seed = 0
    agent: Literal["paper", "graph"] = "paper"
    candidates: CandidateCount = 2
    max_requests: Annotated[PositiveCount, Field(le=100_000)] | None = None
    hidden: Width = 256
    embedding: Width = 16
    reward: Any = None
    features: Any = None
    model: Any = None

    efficiency_weight: Weight = 0.4
    success_weight: Weight = 0.6
    failure_weight: Weight = 0.01
    link_price: Weight = 0.0

    traffic: Literal["auto", "scenario"] = "auto"
    networks: Annotated[PositiveCount, Field(le=4096)] | None = None
    start_from: InputFile | None = None
    imitate: Any = None
    imitation_epochs: PositiveCount = 20
    epochs: Count | None = 120
    rollout_picks: Annotated[PositiveCount, Field(le=2**20)] = 1024
    environments: Annotated[PositiveCount, Field(le=1024)] = 32
    batch_size: PositiveCount = 256
    iterations: PositiveCount = 3
    learning_rate: Annotated[Positive, Field(le=1)] = 1e-3
    final_learning_rate: Probability = 1e-7
    discount: Probability = 0.99
    slot_discount: Annotated[Probability | None, Field(lt=1)] = None
    gae_lambda: Probability = 0.0
    shaping: bool = True
    clip: Positive = 0.2
    value_weight: Weight = 0.15
    entropy_weight: Weight = 0.01
    evaluation_slots: Annotated[Count, Field(le=100_000)] | None = None
    device: Literal["cpu", "gpu"] = "cpu"

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.rollout_picks % self.environments:
            raise ValueError(
                f"rollout_picks={self.rollout_picks}: must be a multiple of environments "
                f"({self.environments})"
            )
        for key, reason in _GRAPH_ONLY.items():
            if self.agent == "paper" and (value := getattr(self, key)) is not None:
                raise ValueError(
                    f"{key}={name_of(value)}: needs ppo=graph, since the paper's agent {reason}"
                )
        for key, given in self.own_code().items():
            check_code(key, given)
        return self

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Self:
        """The settings of `ppo=quick`, `ppo=paper` or `ppo=graph`.

        >>> PpoSettings.preset("paper", seed=1).learning_rate
        0.0001
        """
        if name not in PRESETS:
            raise InputError(f"unknown preset {name!r}; choose from {', '.join(PRESETS)}")
        return cls.from_preset(PRESETS[name], **changes)

    def idle_keys(self) -> dict[str, str]:
        idle = dict.fromkeys(self.unused, f"scheduler={self.learner} does not use it")
        for cause in (f"agent={self.agent}", *self.own_code()):
            idle |= dict.fromkeys(_IDLE_BESIDE.get(cause, ()), f"ppo.{cause} does not use it")
        if self.imitate is None:
            idle["imitation_epochs"] = "ppo.imitate is not set"
        return idle

    def describe(self) -> dict[str, Any]:
        files = {key: found(key, given) for key, given in self.own_code().items()}
        return self.plain() | files | ({"start_from": self.start_from} if self.start_from else {})

    def plain(self) -> dict[str, Any]:
        """The values that count, without the keys that point to other files."""
        left_out = {*FILE_KEYS, *self.idle_keys()}
        values = {key: value for key, value in self if key not in left_out}
        return values | {"shaping": self.shapes}

    @property
    def shapes(self) -> bool:
        """Shaping follows the built-in reward, so a user's reward turns it off."""
        return self.shaping and self.reward is None

    def own_code(self) -> dict[str, Any]:
        """The user's own code, as it was given."""
        return {key: given for key in CODE_KEYS if (given := getattr(self, key)) is not None}

    def with_code(self, **code: Any) -> Self:
        """The code that an environment or a scheduler is given as keywords replaces its own."""
        return self.with_typed(**{key: each for key, each in code.items() if each is not None})

    def epochs_on(self, network: Network) -> int:
        """Those of imitation included."""
        papers = 1000 if len(network.nodes) < 30 else 1500
        epochs = papers if self.epochs is None else self.epochs
        return epochs if self.imitate is None else epochs + self.imitation_epochs

    @property
    def discount_between_slots(self) -> float:
        """Without a `slot_discount`, shaped credits and a user's rewards stay within their slot."""
        return 0.0 if self.shaping or self.reward is not None else self.discount

    @property
    def heuristic(self) -> Any:
        """The scheduler that the held-out runs compare the policy with."""
        return self.imitate or "max_success"


class A2cSettings(PpoSettings):
    """All that a training by A2C depends on."""

    learner = "a2c"
    unused = ("clip", "iterations")


class DqnKeys(Settings):
    """The keys that only DQN has."""

    replay_picks: Annotated[PositiveCount, Field(le=2**22)] = 16_384
    target_updates: PositiveCount = 24
    final_epsilon: Probability = 0.05


class DqnSettings(DqnKeys, PpoSettings):
    """All that a training by DQN depends on."""

    learner = "dqn"
    unused = ("clip", "gae_lambda", "value_weight", "entropy_weight")


SETTINGS_OF = {kind.learner: kind for kind in (PpoSettings, A2cSettings, DqnSettings)}


def require_extra() -> None:
    """Refuse at once, and without importing them, if the learning libraries are missing."""
    if missing := [name for name in ("torch", "lightning", "gymnasium") if not find_spec(name)]:
        raise InputError(
            f"learned schedulers need the ppo extra ({', '.join(missing)} not found): "
            + pasteable("pip", "install", "gymnasium", "lightning", "torch")
        )
