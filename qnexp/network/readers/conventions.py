"""What holds for all of a file's links and nodes: which attribute is the length, and the units."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from qnexp.files.columns import plain
from qnexp.files.units import TO_KM, unit_key
from qnexp.network.readers.values import is_blank
from qnexp.network.readers.vocabulary import meaning_of

_METRIC_CRS = re.compile(
    r"(?i)\butm\b|\+units=m\b|\bepsg\W{1,2}(32[67]\d\d|258\d\d|27700|28992|2154)\b"
)
_GEOGRAPHIC_CRS = re.compile(
    r"(?i)longlat|latlong|crs84|^wgs\W?84$|\bepsg\W{1,2}(4326|4258|4269)\b"
)


class Conventions(NamedTuple):
    length_attribute: str | None = None
    set_unit: str | None = None
    """`topology.length_unit`."""
    file_unit: str | None = None
    """The unit of length that the file states for all its links."""
    attenuation_unit: str | None = None
    plane_unit: str | None = None
    """Of x and y, where a coordinate system fixes it."""
    geographic: bool = False
    """Whether x and y are longitude and latitude."""

    @property
    def length_unit(self) -> str | None:
        return self.file_unit or self.set_unit

    def with_graph(self, values: Mapping[Any, Any]) -> tuple["Conventions", set[Any]]:
        """As a graph's own attributes amend them, and the attributes that did."""
        found: dict[str, Any] = {}
        used = set()
        for heading, value in values.items():
            if not is_blank(value) and (stated := _stated_by(str(heading), value)):
                # A unit that is written out wins over one that a program's name implies.
                found = stated | found if plain(str(heading)) == "createdwith" else found | stated
                used.add(heading)
        return self._replace(**found), used


def _stated_by(heading: str, value: object) -> dict[str, Any]:
    key, meaning = plain(heading), meaning_of(heading)
    if key == "crs":
        if _METRIC_CRS.search(str(value)):
            return {"plane_unit": "m"}
        return {"geographic": True} if _GEOGRAPHIC_CRS.search(str(value)) else {}
    if key == "createdwith":
        return {"file_unit": "m"} if str(value).startswith("OSMnx") else {}
    if meaning and meaning.of == "attenuation_unit":
        return {"attenuation_unit": str(value)}
    if not meaning or meaning.of != "length_unit":
        return {}
    if isinstance(value, Mapping):  # As in "units": {"length": "m", "attenuation": "dB/m"}.
        fields = {"length": "file_unit", "attenuation": "attenuation_unit"}
        meanings = ((meaning_of(quantity), unit) for quantity, unit in value.items())
        return {fields[each.of]: str(unit) for each, unit in meanings if each and each.of in fields}
    # A bare "units" may well be those of capacities.
    is_length = key not in ("unit", "units") or unit_key(str(value)) in TO_KM
    return {"file_unit": str(value)} if is_length else {}
