"""The networks that the topohub package installs."""

import difflib
from functools import cache
from importlib import resources
from pathlib import Path

from qnexp.network.readers.conventions import Conventions
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.formats import read_network
from qnexp.network.readers.sndlib import recognise_degrees


@cache
def catalogue() -> dict[str, Path]:
    """Each network's file, by a name such as topozoo/Surfnet."""
    root = Path(str(resources.files("topohub"))) / "data"
    files = sorted(root.rglob("*.json"))
    return {file.relative_to(root).with_suffix("").as_posix(): file for file in files}


def listed_name(name: str) -> str:
    """The catalogue's spelling of a name in any letter case."""
    names = {listed.casefold(): listed for listed in catalogue()}
    if name.casefold() in names:
        return names[name.casefold()]
    by_ending = {key.rpartition("/")[2]: listed for key, listed in names.items()}
    close = difflib.get_close_matches(name.casefold().rpartition("/")[2], by_ending, n=3)
    hint = f"did you mean {' or '.join(by_ending[key] for key in close)}? " if close else ""
    groups = ", ".join(f"{group}/" for group in sorted({key.split("/")[0] for key in names}))
    raise ValueError(f"is not in TopoHub; {hint}names start with {groups}")


def read_topohub(name: str, conventions: Conventions) -> Draft:
    draft = read_network(catalogue()[name], conventions._replace(file_unit="km"), name)
    draft.format, draft.conventions = "TopoHub", conventions
    group = name.partition("/")[0]
    if group != "gabriel" and not recognise_degrees(draft) and group == "sndlib":
        # TopoHub's lengths for these are great circles between pixels, which mean nothing.
        draft.links = [link._replace(length=None) for link in draft.links]
    return draft
