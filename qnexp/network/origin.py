"""Where a network came from, for as long as it is still that network."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qnexp.identity.description import STORED_NETWORK, Description, is_public
from qnexp.network.network import Network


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
    origin = Origin(made_from.settings)
    origin.made_from, origin.content = made_from, network.fingerprint()
    origin.topology = topology_of(network) if topology is None else topology
    return replace(network, origin=origin)


def relabelled(network: Network, settings: Mapping[str, Any]) -> Network:
    """A built network, with more settings in its origin."""
    return with_origin(network, description_of(network) | Description(dict(settings)))


def topology_of(network: Network) -> Any:
    """The `Topology` that built this very network; None if it was edited, loaded or converted."""
    origin = network.origin
    if isinstance(origin, Origin) and origin.content == network.fingerprint():
        return origin.topology
    return None


def description_of(network: Network) -> Description:
    origin = network.origin
    if isinstance(origin, Origin) and origin.content == network.fingerprint():
        return origin.made_from
    content = {"topology.edited" if origin else "topology": network.fingerprint()[:12]}
    return Description({**origin, **content}, config={"topology": STORED_NETWORK})
