"""The contract of an arrival process, and what the built-in ones share."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, repeat
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from qnexp.errors import InputError
from qnexp.formats.text import tidy
from qnexp.limits import MAX_ARRIVALS_PER_SLOT
from qnexp.messages import quoted, some
from qnexp.network.names import node_numbers, unknown_node
from qnexp.network.network import Integers, Network
from qnexp.settings import Settings
from qnexp.traffic.jobs import NewJob
from qnexp.traffic.needs import Needs, Stated

Batch = Sequence[Sequence[int]]
"""One slot's new requests, in order, each as (source, destination) node numbers."""
JobBatches = Iterator[Sequence[NewJob]]

LONGEST_COOLDOWN = 1_000_000
"""The slots for which a run of a trace or of jobs goes on until its work has ended."""
_BUILT_IN = {f"{__package__}.{name}" for name in ("flows", "periodic", "poisson", "trace")}
"""The modules whose batches need no check."""


class Arrivals(Settings):
    """Which requests arrive in each slot. Subclass it and write `batches`.

    A subclass declares its settings as annotated fields, which are checked and become part of a
    run's identity. The object is immutable, so whatever changes from slot to slot lives inside
    `batches`, which may be called several times for one run.

    A subclass may also have `observe(outcome)`, which gets each slot's `Outcome` before the next
    batch is drawn. It can note what happened in a private attribute, which `batches` resets when
    it starts and then reads. Such a run cannot be copied or resumed.

    >>> class EveryOtherSlot(Arrivals):
    ...     source: str = "0"
    ...
    ...     def batches(self, network, slots, rng):
    ...         for slot in range(slots):
    ...             yield [] if slot % 2 else [(self.source, "5")]
    >>> import qnexp
    >>> network, scheduler = qnexp.paper_network("ws10"), qnexp.DynamicEfficient()
    >>> qnexp.simulate(network, scheduler, arrivals=EveryOtherSlot(), slots=10).summary["arrived"]
    5
    """

    are_flows: ClassVar[bool] = False
    """Whether each request is a flow, which takes all the pairs that it can get."""

    @model_validator(mode="after")
    def _check_one_way(self) -> Self:
        for keys in self.same_quantity:
            if len(given := [key for key in keys if getattr(self, key) is not None]) > 1:
                raise ValueError(f"{given[0]}: cannot be combined with {given[1]}; set one of them")
        return self

    @property
    def wants_key(self) -> bool:
        """Whether the pairs are for secret key."""
        return False

    @abstractmethod
    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        """Yield each slot's new requests, as a list of (source, destination).

        A node is its number, which is its place in `network.nodes`, or else its name as text.
        A longer run should start with the same requests.

        Args:
            network: The intact network. Its `endpoints` are the nodes that do more than relay.
            slots: The number of batches that the run takes.
            rng: The only source of randomness, so that a seed gives the same requests again.
        """

    def stated_needs(self, network: Network) -> Sequence[Needs | Stated] | None:
        """The `Needs` of the requests, in the order of `batches`; None if none states any.

        The sequence starts again when it runs out, so one entry can stand for all requests.
        """
        return None

    def flows_last(self, network: Network) -> bool:
        """Whether its requests are flows, and every slot has the same ones."""
        return False

    def run_length(self, network: Network) -> int | None:
        """The slots up to and with its last arrival; None if arrivals go on for ever."""
        return None

    def has_jobs(self, network: Network) -> bool:
        """Whether `job_batches` yields any."""
        return False

    def job_batches(self, network: Network, slots: int, rng: np.random.Generator) -> JobBatches:
        """Yield each slot's new jobs."""
        return repeat(())

    def warnings(self, network: Network, slots: int) -> Iterable[str]:
        """What to tell the user before a run of that many slots."""
        return ()


def checked_batches(
    arrivals: Arrivals, network: Network, slots: int, rng: np.random.Generator
) -> Iterator[Batch]:
    """The batches with their nodes as numbers. One that breaks the contract ends the run."""
    batches, name = arrivals.batches(network, slots, rng), f"{type(arrivals).__name__}.batches"
    if not isinstance(batches, Iterable):
        raise InputError(f"{name} returned {quoted(batches)}; it must yield a list for each slot")
    is_built_in = arrivals.batches.__module__ in _BUILT_IN
    return iter(batches) if is_built_in else _checked(name, batches, network, slots)


def _checked(name: str, batches: Iterable[Any], network: Network, slots: int) -> Iterator[Batch]:
    numbers, slot = {key: n for n, node in enumerate(network.nodes) for key in (n, node)}, 0
    for batch in batches:
        try:
            yield _requests_of(batch, numbers, network)
        except InputError as error:
            raise InputError(f"{name}, slot {slot}: {error}") from None
        slot += 1
    if slot < slots:
        raise InputError(
            f"{name} ended after {some(slot, 'slot')}, and the run has {slots:,}; yield [] for a "
            "slot with no requests"
        )


def _requests_of(batch: Any, numbers: dict[Any, int], network: Network) -> Batch:
    try:
        rows = list(islice(batch, MAX_ARRIVALS_PER_SLOT + 1))
        if any(isinstance(row, str) for row in rows):
            raise TypeError
        requests = [(numbers[source], numbers[destination]) for source, destination in rows]
    except KeyError as error:
        raise InputError(unknown_node(str(error.args[0]), network)) from None
    except (TypeError, ValueError):
        raise InputError(
            f"yielded {quoted(batch)}; it must be a list of (source, destination), with each node "
            "as its number or its name"
        ) from None
    if len(requests) > MAX_ARRIVALS_PER_SLOT:
        raise InputError(f"more requests than the limit of {MAX_ARRIVALS_PER_SLOT:,} in a slot")
    for source, destination in requests:
        if source == destination:
            raise InputError(f"a request goes from {quoted(network.nodes[source])} to itself")
    return requests


def endpoints_of(network: Network) -> Integers:
    """The nodes between which random requests are drawn."""
    if len(network.endpoints) < 2:
        raise InputError(
            f"requests need two nodes that do more than relay, and this network has "
            f"{len(network.endpoints)}; change the nodes' roles, or use arrivals=trace"
        )
    return network.endpoints


def named_endpoints(names: Iterable[str], network: Network, key: str) -> Integers:
    """The numbers of the nodes that the setting `key` names. One that only relays is refused."""
    nodes = np.unique(node_numbers(names, network, key))
    for node in np.setdiff1d(nodes, network.endpoints)[:1]:
        relay = quoted(network.nodes[node])
        raise InputError(f"{key}: node {relay} only relays, so no request ends there")
    return nodes


def as_list(value: Any) -> list[Any]:
    """One value stands for a list of one."""
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def as_names(value: object) -> tuple[str, ...]:
    """Those in a list of nodes, or none for any other value. The shell gives node 0 as a number."""
    is_flat = all(isinstance(each, str | int | float | np.generic) for each in as_list(value))
    return tuple(tidy(str(name)) for name in as_list(value)) if is_flat else ()


def _as_sites(value: object) -> tuple[str, ...]:
    if not 2 <= len(names := as_names(value)) == len(set(names)):
        raise ValueError("must list two or more different nodes, such as [Delft,Leiden,Utrecht]")
    return names


Sites = Annotated[tuple[str, ...], BeforeValidator(_as_sites)]
