"""Of several links between two nodes, one stays."""

from collections import defaultdict
from collections.abc import Sequence
from math import inf, isclose

from qnexp.files.quoting import some
from qnexp.network.readers.draft import Draft, Link

Bundle = list[Link]


def bundles_of(draft: Draft) -> list[Bundle]:
    """The links of each pair of distinct nodes, in the order of each pair's first."""
    bundles = defaultdict(list)
    for link in draft.links:
        if link.source != link.target:
            bundles[min(link[:2]), max(link[:2])].append(link)
    return list(bundles.values())


def best_of(bundle: Bundle, usual_db_km: float) -> Link:
    """The link with the least loss, and of equals the shortest, and then the highest fidelity."""
    if len(bundle) == 1:
        return bundle[0]

    def badness(link: Link) -> tuple[bool, float, float, float]:
        length_km = link.length.amount if link.length else inf
        loss_db = link.loss.amount if link.loss else usual_db_km
        if link.length and not (link.loss and link.loss.unit == "db"):
            loss_db *= length_km
        return not link.length, round(loss_db, 9), length_km, -(link.fidelity or 0)

    return min(bundle, key=badness)


def channels_of(bundle: Bundle, usual: int) -> int:
    """A directed link and its reverse are the two directions of one fibre."""
    both_ways, upward, downward = 0, 0, 0
    for link in bundle:
        channels = link.channels or usual
        if not link.directed:
            both_ways += channels
        elif link.source < link.target:
            upward += channels
        else:
            downward += channels
    return both_ways + max(upward, downward)


def report_merging(draft: Draft, bundles: Sequence[Bundle], as_channels: bool) -> None:
    if loops := len(draft.links) - sum(map(len, bundles)):
        draft.doubt(f"dropped {some(loops, 'self-loop')}")
    merged = [bundle for bundle in bundles if len(bundle) > 1]
    reverses = [_is_both_ways(bundle) for bundle in merged]
    # Where links have no direction, only a file that lists every one both ways means one link.
    all_both_ways = len(merged) == len(bundles) and all(reverses) and not as_channels
    parallel = sum(
        len(bundle) - 1
        for bundle, is_reverse in zip(merged, reverses, strict=True)
        if not (is_reverse and (all_both_ways or all(link.directed for link in bundle)))
    )
    line = f"merged {some(parallel, 'parallel link')}, keeping the one with the least loss"
    if parallel and as_channels:
        draft.note(f"{line} and adding up their channels")
    elif parallel:
        draft.doubt(f"{line}; topology.parallel_links=channels adds up their channels")


def _is_both_ways(bundle: Bundle) -> bool:
    """Whether it is just a link and its reverse, and they agree to within 1%."""
    there, back, *others = bundle
    amounts = (
        [
            link.length and link.length.amount,
            link.loss and link.loss.amount,
            link.channels,
            link.fidelity,
        ]
        for link in (there, back)
    )
    agree = all(isclose(a or 0, b or 0, rel_tol=0.01) for a, b in zip(*amounts, strict=True))
    return not others and there.source == back.target and agree
