"""Whether a stored run is the one that a job would make."""

from collections.abc import Mapping
from typing import Any

from qnexp.identity.hashing import canonical, digest
from qnexp.network.network import Network
from qnexp.runs.result import Result
from qnexp.runs.run import Run


def differences(stored: Result, run: Run) -> list[str]:
    """The keys in which they differ."""
    theirs = canonical(stored.settings, stored._provenance.kinds)
    ours = canonical(run.settings, run.provenance.kinds)
    if not stored._provenance.keeps_inputs:
        ours = as_first_released(ours)
    keys = [key for key in theirs | ours if _hashed(theirs, key) != _hashed(ours, key)]
    if not keys and _links_and_roles(stored.network) != _links_and_roles(run.scenario.network):
        return ["the network"]  # Its file or its generator is now read differently.
    return keys


def as_first_released(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without the state of a user's objects, which 0.1.0 did not record."""
    return {key: value for key, value in settings.items() if key.split(".")[1:2] != ["self"]}


def _hashed(settings: Mapping[str, Any], key: str) -> str | None:
    return digest(settings[key]) if key in settings else None


def _links_and_roles(network: Network) -> tuple[str, list[int]]:
    return network.digest(), network.endpoints.tolist()
