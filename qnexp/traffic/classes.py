"""Which class each request belongs to, and so what it needs."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count, cycle
from typing import Annotated, Any

import numpy as np
from numpy.random import Generator
from pydantic import AliasChoices, BeforeValidator, Field

from qnexp.errors import InputError
from qnexp.messages import quoted
from qnexp.network.network import Floats, Integers, Network
from qnexp.settings import NonNegative, Probability, SettingError, Settings
from qnexp.traffic.arrivals import Arrivals, Batch, named_endpoints
from qnexp.traffic.needs import FLOW_PAIRS, Deadline, Needs, PairCount, Stated, Value, Window
from qnexp.traffic.poisson import Poisson, Sampler, uniform_pairs, weighted_pairs

NeedsBatch = list[tuple[int, int, Stated]]
"""One slot's new requests, each as its source, its destination and its needs."""

_BLOCK, _MOST_NODES_TO_LIST_PAIRS = 1024, 3000


class Requests(Settings):
    """An option of the group `requests`."""

    def states_needs(self, arrivals: Arrivals, network: Network) -> bool:
        """Whether requests have classes or needs of their own."""
        has_needs = arrivals.stated_needs(network) is not None
        return has_needs or arrivals.are_flows or arrivals.has_jobs(network)

    def with_needs(
        self, batches: Iterator[Batch], arrivals: Arrivals, network: Network, rng: Generator
    ) -> Iterator[NeedsBatch]:
        """Input that does not suit the network is refused by this call, not while iterating."""
        stated = cycle(needs_of(arrivals, network))
        return ([(source, target, next(stated)) for source, target in batch] for batch in batches)


class SingleRequests(Requests):
    """Every request wants one pair, unless its arrivals state other needs."""


class _RequestClass(Settings):
    share: Annotated[NonNegative, Field(le=1e12)] = 1.0
    min_fidelity: Probability | None = None
    deadline_slots: Deadline | None = None
    value: Value | None = Field(None, validation_alias=AliasChoices("value", "priority"))
    pairs: PairCount | None = None
    window_us: Window | None = None
    nodes: Annotated[list[Annotated[str, BeforeValidator(str)]], Field(min_length=2)] | None = None
    """Both ends of its requests are among these."""

    def stated(self, name: str) -> Stated:
        return Stated(name, **self.model_dump(exclude={"share", "nodes"}))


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
        named = {str(name): _checked(str(name), classes[name]) for name in sorted(classes, key=str)}
        if not any(each.share for each in named.values()):
            raise SettingError("classes: at least one class must have a share above 0")
        values["classes"] = named
        super().__init__(**values)

    def describe(self) -> dict[str, Any]:
        return {"classes": {name: each.describe() for name, each in self.classes.items()}}

    def states_needs(self, arrivals: Arrivals, network: Network) -> bool:
        if super().states_needs(arrivals, network):
            raise InputError(
                "requests=mixed cannot be combined with arrivals=flows, with jobs or with a trace "
                "that has needs, since those state their own; use requests=single"
            )
        return True

    def shares(self) -> list[tuple[float, Stated]]:
        """Each class's share of the arrivals, and its needs."""
        total = sum(each.share for each in self.classes.values())
        return [(each.share / total, each.stated(name)) for name, each in self.classes.items()]

    def with_needs(
        self, batches: Iterator[Batch], arrivals: Arrivals, network: Network, rng: Generator
    ) -> Iterator[NeedsBatch]:
        shares, stated = zip(*self.shares(), strict=True)
        class_rng, *rngs = rng.spawn(1 + len(stated))
        drawn = _endless(lambda size: class_rng.choice(len(stated), size, p=shares))
        own_ends = [
            self.classes[name].nodes and _endless(self._sampler(name, arrivals, network, its_rng))
            for name, its_rng in zip(self.classes, rngs, strict=True)
        ]

        def classed(source: int, destination: int) -> tuple[int, int, Stated]:
            if ends := own_ends[number := next(drawn)]:
                source, destination = next(ends)
            return source, destination, stated[number]

        return ([classed(*pair) for pair in batch] for batch in batches)

    def pair_shares(
        self, name: str, arrivals: Poisson, network: Network
    ) -> tuple[Integers, Floats]:
        """Those of the arrivals, given that the request is of this class."""
        if self.classes[name].nodes is None:
            return arrivals.pair_shares(network)
        key, nodes = self._nodes_of(name, arrivals, network)
        if len(network.endpoints) > (most := _MOST_NODES_TO_LIST_PAIRS):
            raise InputError(f"{key}: on over {most:,} nodes this needs arrivals=poisson or bursty")
        pairs, shares = arrivals.pair_shares(network)
        if not (within := np.isin(pairs, nodes).all(axis=1)).any():
            raise InputError(f"{key}: these arrivals bring no request between any two of them")
        return pairs[within], shares[within] / shares[within].sum()

    def _sampler(self, name: str, arrivals: Any, network: Network, rng: Generator) -> Sampler:
        """Draws the ends of a class that has `nodes`."""
        _, nodes = self._nodes_of(name, arrivals, network)
        if type(arrivals).pair_shares is Poisson.pair_shares:
            return uniform_pairs(nodes, rng)
        return weighted_pairs(*self.pair_shares(name, arrivals, network), rng)

    def _nodes_of(self, name: str, arrivals: Arrivals, network: Network) -> tuple[str, Integers]:
        """The key that names them, and their numbers."""
        key = f"requests.classes.{name}.nodes"
        if not isinstance(arrivals, Poisson):
            cause = "a trace fixes the ends of its requests, as do arrivals of your own"
            raise InputError(f"{key}: {cause}; remove this key")
        if len(nodes := named_endpoints(self.classes[name].nodes or (), network, key)) < 2:
            raise InputError(f"{key}: a request needs two different nodes")
        return key, nodes


def needs_of(arrivals: Arrivals, network: Network) -> list[Stated]:
    """What `Arrivals.stated_needs` gives, checked. A flow wants all that one slot can give."""
    given, name = arrivals.stated_needs(network), f"{type(arrivals).__name__}.stated_needs"
    if not isinstance(given, Sequence | None):
        raise InputError(f"{name} returned {quoted(given)}; it must be a list of qnexp.Needs")
    given, checked = given or [Stated()], {}
    for key, needs in {id(each): each for each in given}.items():
        if not isinstance(needs, Needs | Stated):
            raise InputError(f"{name} holds {quoted(needs)}; it must be a list of qnexp.Needs")
        if isinstance(needs, Needs):
            values = needs._asdict()
            try:
                class_name = str(values.pop("class_name"))
                needs = _RequestClass(**values).stated(class_name)
            except SettingError as error:
                raise InputError(f"{name}: {error}") from None
        if arrivals.are_flows:
            needs = needs._replace(deadline_slots=0, pairs=FLOW_PAIRS, window_us=None)
        checked[key] = needs
    return [checked[id(each)] for each in given]


def _checked(name: str, needs: Any) -> _RequestClass:
    if isinstance(needs, _RequestClass):
        return needs
    if not name.strip() or not isinstance(needs, Mapping | None):
        raise SettingError(f"classes.{name}={needs}: a class needs a name, and keys such as share")
    given = {str(key): value for key, value in (needs or {}).items() if value is not None}
    try:
        return _RequestClass(**given)
    except SettingError as error:
        raise error.under(f"classes.{name}") from None


def _endless(draw: Sampler) -> Iterator[Any]:
    return chain.from_iterable(draw(_BLOCK).tolist() for _ in count())
