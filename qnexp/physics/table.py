"""Outcomes from a file of samples, made by any simulator."""

import json
from collections.abc import Sequence
from typing import Any, ClassVar

from pydantic import PrivateAttr

from qnexp.network.network import Network
from qnexp.physics.chain import Chain, PathLaw
from qnexp.physics.memoryless import Physics
from qnexp.physics.samples import SampleTable
from qnexp.settings import InputFile


class TablePhysics(Physics):
    """Each use of a path draws one of that path's samples from the file.

    Of the hardware, only the slot's length and the terms of the path cost still matter.
    """

    path: InputFile

    _unused: ClassVar[dict[str, str]] = dict.fromkeys(
        (
            *("attempts", "attempt_mode", "source_fidelity", "fidelity_threshold"),
            *("light_us_per_km", "gate_us", "swaps_can_fail"),
        ),
        "the table's samples decide the outcomes",
    )
    _table: SampleTable = PrivateAttr()

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        self._table = SampleTable(self.path)

    def describe(self) -> dict[str, Any]:
        return super().describe() | ({"revision": 1} if self._table.is_revised else {})

    def law(self, chain: Chain) -> PathLaw:
        return self._table.law(self, chain)

    @property
    def follows_costs(self) -> bool:
        return True

    def known_paths(self) -> Sequence[Sequence[str]] | None:
        return [json.loads(name) for name in self._table.rows["nodes"].unique(maintain_order=True)]

    def why_hopeless(self, network: Network, chains: Sequence[Chain], cause: int) -> str | None:
        return self._unused["source_fidelity"]

    def warnings(self) -> list[str]:
        warnings = super().warnings()
        times_us = self._table.rows.filter("success")["time_us"]
        if times_us.len() and not self.fits_slot(times_us.to_numpy().max()):
            late = (times_us > self.slot_us).sum()
            warnings.append(
                f"{late:,} of the {times_us.len():,} successes in {self.path.name} have a "
                f"time_us beyond physics.slot_us={self.slot_us:g}, and count as failures"
            )
        return warnings
