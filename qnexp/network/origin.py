"""Where a network came from, for as long as it is still that network."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qnexp.identity import Description, digest
from qnexp.identity.description import STORED_NETWORK, is_public
from qnexp.network.network import Load, Network


class Origin(dict[str, Any]):
    """Topology settings that vouch for one content. `dataclasses.replace` copies them to others."""

    made_from: Description
    content: str
    topology: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickled network must open without the class of the user's topology."""
        return vars(self) | ({} if is_public(type(self.topology)) else {"topology": None})


def with_origin(network: Network, made_from: Description, topology: Any = None) -> Network:
    """The network with its origin. It keeps the topology that built it, unless it was edited."""
    origin, earlier = Origin(made_from.settings), network.origin
    origin.made_from, origin.content = made_from, network.fingerprint()
    if topology is None and isinstance(earlier, Origin) and earlier.content == origin.content:
        topology = earlier.topology
    origin.topology = topology
    return replace(network, origin=origin)


def relabelled(network: Network, settings: Mapping[str, Any]) -> Network:
    """A built network, with more settings in its origin."""
    return with_origin(network, description_of(network) | Description(dict(settings)))


def from_content(network: Network, settings: Mapping[str, Any]) -> Network:
    """A network that only its own network.json can give again."""
    made_from = Description(dict(settings), config={"topology": STORED_NETWORK})
    return with_origin(replace(network, origin={}), made_from)


def topology_of(network: Network) -> Any:
    """The `Topology` that built this very network; None if it was edited, loaded or converted."""
    origin = network.origin
    is_as_built = isinstance(origin, Origin) and origin.content == network.fingerprint()
    return getattr(origin, "topology", None) if is_as_built else None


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
    extras += network.optional_content()
    return {"topology.extras": digest(extras)[:12]} if extras else {}
