"""The command line's `key=value` words: file names in them, and the runs that they sweep over."""

import glob
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from fnmatch import fnmatch
from functools import cache, lru_cache
from itertools import product
from pathlib import Path
from random import sample

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser import types
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Glob, Override, RangeSweep, Transformer
from hydra.errors import HydraException

from qnexp.errors import InputError
from qnexp.sweeps.hydra_compat import value_as_parsed
from qnexp.sweeps.order import GROUPS

MOST_RUNS = 1_000_000
_TOGETHER = "together"
"""Its value sets several keys at once, so that a sweep can pair their values."""
_FILE_KEY = re.compile(r"[+\w.]*\.(path|checkpoint|dir|name|start_from|\w+_table)")
_WINDOWS_PATH = re.compile(r"\\\\[^\\]+\\[^\\].*|[A-Za-z]:\\(?!\\).*")
_parser = cache(OverridesParser.create)


@lru_cache(maxsize=4096)
def parse(text: str) -> Override:
    return _parser().parse_overrides([text])[0]


def key_of(text: str) -> str:
    return parse(text).key_or_group


def argument_of(text: str) -> str:
    """The override's key, as far as it names an argument of an option's class."""
    return ".".join(key_of(text).partition("[")[0].split(".")[:2])


def _value_of(text: str) -> object:
    """As Hydra reads it. None where Hydra cannot."""
    try:
        return parse(text).value()
    except HydraException:
        return None


def _quoted(text: str) -> str:
    return types.QuotedString(text, types.Quote.single).with_quotes()


def as_meant(word: str) -> str:
    r"""With `null` for a W&B agent's `None`, and the quotes that Hydra needs around a file's name.

    >>> as_meant("physics.cutoff_us=None,50")
    'physics.cutoff_us=null,50'
    >>> print(as_meant(r"topology.path=\\server\share\net.csv"))
    topology.path='\\server\share\net.csv'
    >>> print(as_meant("scheduler.checkpoint=s/a=1,b=2/p.ckpt,s/a=1,b=3/p.ckpt"))
    scheduler.checkpoint='s/a=1,b=2/p.ckpt','s/a=1,b=3/p.ckpt'
    """
    if not re.search("['\"]", word):
        word = re.sub(r"(?<=[=,])None(?=,|$)", "null", word)
    (key, _, value), read = word.partition("="), _value_of(word)
    if value in ("", "null") or (value[0] in "'\"" and read is not None):
        return word
    if pattern := re.fullmatch(r"glob\((.+)\)", value):
        is_plain = not re.search("^'|exclude=", pattern[1])
        is_misread = is_plain and (read is None or bool(_WINDOWS_PATH.fullmatch(pattern[1])))
        return f"{key}=glob({_quoted(pattern[1])})" if is_misread else word
    names = list(_file_names(value))
    if read is None:
        is_misread = bool(_FILE_KEY.fullmatch(key)) or all(map(os.path.exists, names))
    elif any(map(_WINDOWS_PATH.fullmatch, names)):
        is_misread = names != (read.list if isinstance(read, ChoiceSweep) else [read])
    else:
        is_misread = bool(_FILE_KEY.fullmatch(key)) and names == [value] and "," in value
    return f"{key}={','.join(map(_quoted, names))}" if is_misread else word


def _file_names(value: str) -> Iterator[str]:
    """Splits at commas, but not within a file that exists, or within the name of a sweep's run."""
    while value:
        starts = [value[: comma.start()] for comma in re.finditer(",|$", value[:1000])]
        name = next(filter(os.path.isfile, starts), re.split(r",(?![\w.]+=)", value, maxsplit=1)[0])
        yield name
        value = value[len(name) + 1 :]


def unpaired(overrides: Iterable[str]) -> Iterator[str]:
    """Spells out those that set several keys, so that a run is the same however it was typed.

    >>> list(unpaired(["topology={rows:2,columns:3}", "together={slots:5,scheduler:milp}"]))
    ['topology.rows=2', 'topology.columns=3', 'slots=5', 'scheduler=milp']
    """
    for text in overrides:
        key, value = key_of(text), value_as_parsed(parse(text))
        if _pairs_keys(text):
            if any(re.match(r"\+*hydra\b", str(name)) for name in value):
                raise InputError(f"{text}: Hydra's own keys are the same for all runs")
            start = "" if key == _TOGETHER else f"{'++' if text.startswith('+') else ''}{key}."
            yield from unpaired(f"{start}{k}={Transformer.str(v)}" for k, v in value.items())
        elif key == _TOGETHER and not parse(text).is_sweep_override():
            raise InputError(f"{text}: write keys and values, as in {key}={{slots:100,seed:1}}")
        else:
            yield text


def _pairs_keys(text: str) -> bool:
    is_group = key_of(text) in (_TOGETHER, "wandb", *GROUPS) and not text.startswith("~")
    return is_group and isinstance(parse(text).value(), dict)


def combinations(overrides: Sequence[str], loader: ConfigLoader) -> list[list[str]]:
    """Each run's overrides. The last key varies fastest, and a key given twice counts once."""
    axes: dict[object, list[str]] = {}
    for place, text in enumerate(overrides):
        values = swept(text, loader)
        axes[place if all(map(_pairs_keys, values)) else parse(text).get_key_element()] = values
    _check_count(math.prod(map(len, axes.values())), "this sweep")
    return [list(run) for run in product(*axes.values())]


def swept(text: str, loader: ConfigLoader) -> list[str]:
    """The override with each of its values."""
    override = parse(text)
    match override.value():
        case types.IntervalSweep():
            raise InputError("interval(...) needs a search, as with hydra/sweeper=optuna")
        case Glob() as pattern:
            values = _matches(text, pattern, loader)
        case RangeSweep() as steps:
            values = _steps(text, steps)
        case ChoiceSweep():
            values = list(override.sweep_string_iterator())
        case _:
            values = [override.get_value_element_as_str()]
    if not values:
        raise InputError(f"{text} has no values, so the sweep has no runs")
    return [f"{override.get_key_element()}={each}" for each in values]


def _steps(text: str, steps: RangeSweep) -> list[str]:
    """In decimal arithmetic, so that the values are those that one would type."""
    numbers = steps.start or 0, steps.stop or 0, steps.step
    if not (steps.step and all(map(math.isfinite, numbers))):
        raise InputError(f"{text}: a range needs finite numbers, and a step that is not 0")
    kind = int if all(isinstance(each, int) for each in numbers) else float
    start, stop, step = (Decimal(each if kind is int else f"{each:.15g}") for each in numbers)
    count = math.ceil((stop - start) / step)
    _check_count(count, text)
    values = [str(kind(start + n * step)) for n in range(count)]
    return sample(values, len(values)) if steps.shuffle else values


def _check_count(count: int, what: str) -> None:
    if count > MOST_RUNS:
        raise InputError(f"{what} has {count:,} runs; the limit is {MOST_RUNS:,}")


def _matches(text: str, pattern: Glob, loader: ConfigLoader) -> list[str]:
    """The options of a group, the names of TopoHub's networks, or else files."""
    if options := loader.get_group_options(key_of(text)):
        found, kind = pattern.filter(options), f"option; the options are {', '.join(options)}"
    elif key_of(text) == "topology.name":
        from qnexp.formats.networks import catalogue

        found = pattern.filter(sorted(catalogue()))
        kind = "TopoHub network; their names look like sndlib/polska and topozoo/Surfnet"
    else:
        found, kind = _files(pattern), f"file, seen from {Path.cwd()}"
    if not found:
        raise InputError(f"{text} matches no {kind}")
    return list(map(_spelled, found))


def _files(pattern: Glob) -> list[str]:
    """`**` leaves out runs, which keep copies of their inputs. Folders match if no file does."""
    found = {
        file
        for each in pattern.include
        for file in glob.glob(os.path.expanduser(each), recursive=True)  # noqa: PTH111, PTH207
        if not any(fnmatch(file, p) or fnmatch(file, f"*/{p}") for p in pattern.exclude)
        if not ("**" in each and any((up / "run.json").exists() for up in Path(file).parents))
    }
    return sorted(list(filter(os.path.isfile, found)) or found)


def _spelled(name: str) -> str:
    """As a sweep spells the name when it is typed, so that both share a run's directory."""
    name = name.replace(os.sep, "/")
    if "${" not in name and _value_of(f"key={name}") == name:
        return Transformer.str(name)
    return _quoted(re.sub(r"(\\*)\$\{", r"\1\1\\${", name))
