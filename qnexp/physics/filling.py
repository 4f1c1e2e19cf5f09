"""A back end that answers as a sample table would, and notes the paths that the table lacks."""

import json
from typing import Any, NamedTuple

import polars as pl

from qnexp.identity import digest, recorded
from qnexp.physics.backend import Chain, PathLaw
from qnexp.physics.memoryless import Physics
from qnexp.physics.samples import (
    Sample,
    SampleTable,
    Totals,
    empirical_law,
    path_name,
    weighted_samples,
)

LIST_SCHEMA = {
    "nodes": pl.String,
    "length_km": pl.Float64,
    "loss_db": pl.Float64,
    "link_length_km": pl.String,
    "link_attenuation_db_km": pl.String,
}
_ROW_SCHEMA = {
    "nodes": pl.String,
    "success": pl.Boolean,
    **dict.fromkeys(("time_us", "fidelity", "weight"), pl.Float64),
    "pairs_held": pl.Int64,
    **dict.fromkeys(Totals._fields, pl.Float64),
}


class _Missing(NamedTuple):
    chain: Chain
    samples: list[Sample]
    pairs_held: int


class Filling:
    """The paths that are asked for and that `table` lacks, each with its law from `back_end`."""

    def __init__(self, back_end: Physics, table: SampleTable | None) -> None:
        self.missing: dict[str, _Missing] = {}
        self.back_end, self.table = back_end, table
        hardware = {key: getattr(back_end, key) for key in Physics.model_fields}
        self.physics = _FillingPhysics(**hardware, filling=self)
        """To run with in place of the back end."""
        settings = recorded("physics", back_end)
        self.made_by = f"{settings['physics']}#{digest(settings)[:8]}"

    def law(self, chain: Chain) -> PathLaw:
        """To the last bit what the filled table will give, so that its run makes the same picks."""
        name = path_name(chain.nodes)
        if self.table and name in self.table:
            return self.table.law(self.back_end, chain)
        if name not in self.missing:
            if self.table:
                self.table.check_links(chain)
            law = self.back_end.law(chain)
            self.missing[name] = _Missing(chain, weighted_samples(law), law.pairs_held)
        _, samples, pairs_held = self.missing[name]
        return empirical_law(self.back_end, samples, pairs_held)

    def rows(self) -> pl.DataFrame:
        """The table's rows, and then those of the missing paths."""
        rows = [
            (name, *sample, pairs_held, *totals)
            for name, (chain, samples, pairs_held) in self.missing.items()
            for totals in [Totals.of(chain)]
            for sample in samples
        ]
        added = pl.DataFrame(rows, _ROW_SCHEMA, orient="row").fill_nan(None)
        added = added.with_columns(made_by=pl.lit(self.made_by))
        return pl.concat([self.table.rows, added]) if self.table else added

    def listing(self) -> pl.DataFrame:
        """The missing paths, with what another simulator needs to know of them."""
        rows = [
            (name, *Totals.of(chain), *map(json.dumps, chain[1:]))
            for name, (chain, _, _) in self.missing.items()
        ]
        return pl.DataFrame(rows, LIST_SCHEMA, orient="row")


class _FillingPhysics(Physics):
    filling: Filling

    def law(self, chain: Chain) -> PathLaw:
        return self.filling.law(chain)

    def warnings(self) -> list[str]:
        return self.filling.back_end.warnings()

    def describe(self) -> dict[str, Any]:
        """What a policy that is trained meanwhile gets cached under."""
        table = self.filling.table
        return {"made_by": self.filling.made_by, "table": table.path if table else None}
