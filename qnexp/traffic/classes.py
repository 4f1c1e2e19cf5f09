"""Which class each request belongs to, and so what it needs."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, count, cycle
from operator import itemgetter
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from qnexp.errors import InputError
from qnexp.messages import quoted
from qnexp.network.network import Floats, Integers, Network
from qnexp.settings import NonNegative, Probability, SettingError, Settings
from qnexp.traffic.arrivals import Arrivals, Batch, named_endpoints
from qnexp.traffic.needs import FLOW_PAIRS, Deadline, Needs, PairCount, Stated, Value, Window
from qnexp.traffic.poisson import Poisson, uniform_pairs

QosBatch = list[tuple[int, int, Stated]]
"""One slot's new requests, each as its source, its destination and its needs."""


class Requests(Settings):
    def states_needs(self, arrivals: Arrivals, network: Network) -> bool:
        return True

    @abstractmethod
    def with_needs(
        self,
        batches: Iterator[Batch],
        arrivals: Arrivals,
        network: Network,
        rng: np.random.Generator,
    ) -> Iterator[QosBatch]:
        """Input that does not suit the network is refused by this call, not while iterating."""


class SingleRequests(Requests):
    """Every request wants one pair, unless its arrivals state other needs."""

    def states_needs(self, arrivals: Arrivals, network: Network) -> bool:
        has_needs = arrivals.stated_needs(network) is not None
        return has_needs or arrivals.are_flows or arrivals.has_jobs(network)

    def with_needs(
        self,
        batches: Iterator[Batch],
        arrivals: Arrivals,
        network: Network,
        rng: np.random.Generator,
    ) -> Iterator[QosBatch]:
        stated = cycle(needs_of(arrivals, network))
        return ([(source, target, next(stated)) for source, target in batch] for batch in batches)


_BLOCK = 1024
_MOST_NODES_TO_LIST_PAIRS = 3000


class _RequestClass(Settings):
    share: Annotated[NonNegative, Field(le=1e12)] = 1.0
    min_fidelity: Probability | None = None
    deadline_slots: Deadline | None = None
    value: Value | None = None
    pairs: PairCount | None = None
    window_us: Window | None = None
    nodes: Annotated[list[Annotated[str, BeforeValidator(str)]], Field(min_length=2)] | None = None
    """Both ends of its requests are among these."""

    def __init__(self, **values: Any) -> None:
        if "priority" in values and values.get("value") is None:
            values["value"] = values.pop("priority")
        super().__init__(**values)


_EXAMPLE = {
    "computing": {"share": 0.25, "deadline_slots": 0, "value": 4},
    "keys": {"share": 0.25, "min_fidelity": 0.85, "deadline_slots": 100, "value": 2, "pairs": 4},
    "sensing": {"share": 0.5, "deadline_slots": 20},
}


class MixedRequests(Requests):
    """Each arrival is of a class drawn by `share`.

    Args:
        classes: Maps each class's name to any of `share`, `min_fidelity`, `deadline_slots`,
            `value`, `pairs`, `window_us` and `nodes`, the nodes among which its requests have
            both ends. `priority` is another name for `value`.

    Classes have a random stream of their own, so a mix does not change when requests arrive.

    >>> mixed = MixedRequests({"urgent": {"deadline_slots": 0}, "bulk": {"share": 3, "pairs": 4}})
    >>> [(share, needs.class_name) for share, needs in mixed.shares()]
    [(0.75, 'bulk'), (0.25, 'urgent')]
    """

    classes: dict[str, _RequestClass]

    def __init__(self, classes: Mapping[Any, Any] = _EXAMPLE, **values: Any) -> None:
        if not isinstance(classes, Mapping):
            raise SettingError(f"classes={classes}: must map each class's name to its needs")
        # In the order of their names, so that a file's order is no part of a result.
        named = sorted(((str(name), needs) for name, needs in classes.items()), key=itemgetter(0))
        values["classes"] = {name: _checked(name, needs) for name, needs in named}
        super().__init__(**values)

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        if not any(each.share for each in self.classes.values()):
            raise ValueError("classes: at least one class must have a share above 0")
        return self

    def describe(self) -> dict[str, Any]:
        return {"classes": {name: each.describe() for name, each in self.classes.items()}}

    def states_needs(self, arrivals: Arrivals, network: Network) -> bool:
        _refuse_own_needs(arrivals, network)
        return True

    def shares(self) -> Iterator[tuple[float, Stated]]:
        total = sum(each.share for each in self.classes.values())
        for name, each in self.classes.items():
            needs = each.min_fidelity, each.deadline_slots, each.value, each.pairs, each.window_us
            yield each.share / total, Stated(name, *needs)

    def with_needs(
        self,
        batches: Iterator[Batch],
        arrivals: Arrivals,
        network: Network,
        rng: np.random.Generator,
    ) -> Iterator[QosBatch]:
        _refuse_own_needs(arrivals, network)
        shares, stated = zip(*self.shares(), strict=True)
        class_rng, *rngs = rng.spawn(1 + len(stated))
        drawn = _endless(lambda size: class_rng.choice(len(stated), size, p=shares))
        own_ends = [
            self._own_ends(name, arrivals, network, each)
            for name, each in zip(self.classes, rngs, strict=True)
        ]

        def classed(source: int, destination: int) -> tuple[int, int, Stated]:
            if ends := own_ends[number := next(drawn)]:
                source, destination = next(ends)
            return source, destination, stated[number]

        return ([classed(*pair) for pair in batch] for batch in batches)

    def _own_ends(
        self, name: str, arrivals: Arrivals, network: Network, rng: np.random.Generator
    ) -> Iterator[Any] | None:
        if self.classes[name].nodes is None:
            return None
        nodes = self._nodes_of(name, arrivals, network)
        if type(arrivals).pair_shares is Poisson.pair_shares:  # type: ignore[attr-defined]
            return _endless(uniform_pairs(nodes, rng))
        pairs, shares = self.pair_shares(name, arrivals, network)  # type: ignore[arg-type]
        return _endless(lambda size: rng.choice(pairs, size, p=shares))

    def pair_shares(
        self, name: str, arrivals: Poisson, network: Network
    ) -> tuple[Integers, Floats]:
        """Those of the arrivals, given that the request is of this class."""
        if self.classes[name].nodes is None:
            return arrivals.pair_shares(network)
        key = f"requests.classes.{name}.nodes"
        if len(network.endpoints) > _MOST_NODES_TO_LIST_PAIRS:
            raise InputError(
                f"{key}: on over {_MOST_NODES_TO_LIST_PAIRS:,} nodes this needs arrivals=poisson "
                "or bursty"
            )
        pairs, shares = arrivals.pair_shares(network)
        within = np.isin(pairs, self._nodes_of(name, arrivals, network)).all(axis=1)
        if not shares[within].any():
            raise InputError(f"{key}: these arrivals bring no request between any two of them")
        return pairs[within], shares[within] / shares[within].sum()

    def _nodes_of(self, name: str, arrivals: Arrivals, network: Network) -> Integers:
        key = f"requests.classes.{name}.nodes"
        if not isinstance(arrivals, Poisson):
            raise InputError(
                f"{key}: a trace fixes the ends of its requests, as do arrivals of your own; "
                "remove this key"
            )
        nodes = named_endpoints(self.classes[name].nodes or (), network, key)
        if len(nodes) < 2:
            raise InputError(f"{key}: a request needs two different nodes")
        return nodes


def needs_of(arrivals: Arrivals, network: Network) -> list[Stated]:
    """What `Arrivals.stated_needs` gives, checked. A flow wants all that one slot can give."""
    given, name = arrivals.stated_needs(network), f"{type(arrivals).__name__}.stated_needs"
    if given is not None and (isinstance(given, Needs | Stated) or not isinstance(given, Sequence)):
        raise InputError(f"{name} returned {quoted(given)}; it must be a list of qnexp.Needs")
    checked: dict[int, Stated] = {}
    for key, needs in {id(each): each for each in given or ()}.items():
        if not isinstance(needs, Needs | Stated):
            raise InputError(f"{name} holds {quoted(needs)}; it must be a list of qnexp.Needs")
        checked[key] = needs if isinstance(needs, Stated) else _as_stated(name, needs)
    stated = [checked[id(each)] for each in given or ()] or [Stated()]
    if arrivals.are_flows:
        return [
            each._replace(deadline_slots=0, pairs=FLOW_PAIRS, window_us=None) for each in stated
        ]
    return stated


def _as_stated(name: str, needs: Needs) -> Stated:
    values = needs._asdict()
    class_name = str(values.pop("class_name"))
    try:
        valid = _RequestClass(**values)
    except SettingError as error:
        raise InputError(f"{name}: {error}") from None
    return Stated(class_name, *(getattr(valid, key) for key in values))


def _refuse_own_needs(arrivals: Arrivals, network: Network) -> None:
    if arrivals.are_flows:
        raise InputError(
            "requests=mixed cannot be combined with arrivals=flows, since a flow always wants as "
            "many pairs as it can get. Use requests=single; the columns class, min_fidelity and "
            "value of arrivals.path give flows needs of their own"
        )
    if arrivals.has_jobs(network):
        raise InputError("requests=mixed: jobs state their needs themselves; use requests=single")
    if arrivals.stated_needs(network) is not None:
        raise InputError(
            "requests=mixed: the trace states its requests' needs itself; use requests=single, "
            "or remove those columns"
        )


def _checked(name: str, needs: Any) -> _RequestClass:
    if isinstance(needs, _RequestClass):
        return needs
    if not name.strip() or not isinstance(needs, Mapping | None):
        raise SettingError(f"classes.{name}={needs}: a class needs a name, and keys such as share")
    try:
        return _RequestClass(**{str(key): value for key, value in (needs or {}).items()})
    except SettingError as error:
        raise error.under(f"classes.{name}") from None


def _endless(draw: Callable[[int], Integers]) -> Iterator[Any]:
    return chain.from_iterable(draw(_BLOCK).tolist() for _ in count())
