"""Where a network came from, for as long as it is still that network."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qnexp.identity import Description, digest
from qnexp.identity.recipes import STORED_NETWORK
from qnexp.network.network import Load, Network


class Origin(dict[str, Any]):
    """Topology settings that vouch for one content. `dataclasses.replace` copies them to others."""

    made_from: Description
    content: str


def with_origin(network: Network, made_from: Description) -> Network:
    origin = Origin(made_from.settings)
    origin.made_from, origin.content = made_from, network.fingerprint()
    return replace(network, origin=origin)


def relabelled(network: Network, settings: Mapping[str, Any]) -> Network:
    """A built network, with more settings in its origin."""
    return with_origin(network, description_of(network) | Description(dict(settings)))


def from_content(network: Network, settings: Mapping[str, Any]) -> Network:
    """A network that only its own network.json can give again."""
    made_from = Description(dict(settings), config={"topology": STORED_NETWORK})
    return with_origin(network, made_from)


def description_of(network: Network) -> Description:
    origin = network.origin
    if isinstance(origin, Origin) and origin.content == network.fingerprint():
        return origin.made_from
    settings = {"topology": network.digest()[:12]} | extras_of(network)
    if origin:
        settings = {**origin, "topology.edited": network.fingerprint()[:12]}
    return Description(settings, config={"topology": STORED_NETWORK})


def extras_of(network: Network) -> dict[str, str]:
    """What `Network.digest` leaves out, as a setting, if the network has any of it."""
    arrays = [network.fidelity, network.relay_only, *(network.demands or ())]
    extras = [each.tolist() for each in arrays if each is not None]
    if network.load != Load():
        extras.append(list(network.load))
    extras += network._later_content()
    return {"topology.extras": digest(extras)[:12]} if extras else {}
