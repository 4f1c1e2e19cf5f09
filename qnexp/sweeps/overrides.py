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
from random import shuffle

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import (
    ChoiceSweep,
    Glob,
    Override,
    Quote,
    QuotedString,
    RangeSweep,
    Transformer,
)
from hydra.errors import HydraException

from qnexp.errors import InputError
from qnexp.sweeps.hydra_compat import value_as_parsed
from qnexp.sweeps.order import GROUPS

TOGETHER = "together"
"""Its value sets several keys at once, so that a sweep can pair their values."""
MOST_RUNS = 1_000_000

_FILE_KEY = re.compile(r"[+\w.]*\.(path|checkpoint|dir|name|start_from|\w+_table)")
_WINDOWS_PATH = re.compile(r"\\\\[^\\]+\\[^\\].*|[A-Za-z]:\\(?!\\).*")


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


@lru_cache(maxsize=4096)
def parse(text: str) -> Override:
    return _parser().parse_overrides([text])[0]


def key_of(text: str) -> str:
    return parse(text).key_or_group


def _value_of(text: str) -> object:
    """As Hydra reads it. None where Hydra cannot."""
    try:
        return parse(text).value()
    except HydraException:
        return None


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def as_meant(argument: str) -> str:
    """The word as Hydra needs it. A W&B agent writes a null as Python does.

    >>> as_meant("physics.cutoff_us=None,50")
    'physics.cutoff_us=null,50'
    """
    if not re.search("['\"]", argument):
        argument = re.sub(r"(?<=[=,])None(?=,|$)", "null", argument)
    return quote_file_names(argument)


def quote_file_names(argument: str) -> str:
    r"""Adds the quotes without which Hydra would refuse a file's name, or read another one.

    >>> print(quote_file_names(r"topology.path=\\server\share\net.csv"))
    topology.path='\\server\share\net.csv'
    >>> print(quote_file_names("scheduler.checkpoint=s/a=1,b=2/p.ckpt,s/a=1,b=3/p.ckpt"))
    scheduler.checkpoint='s/a=1,b=2/p.ckpt','s/a=1,b=3/p.ckpt'
    """
    key, _, value = argument.partition("=")
    if value in ("", "null") or (value[0] in "'\"" and _value_of(argument) is not None):
        return argument
    read, names = _value_of(argument), _file_names(value)
    if pattern := re.fullmatch(r"glob\((.+)\)", value):
        misread = read is None or bool(_WINDOWS_PATH.fullmatch(pattern[1]))
        misread = misread and "exclude=" not in value and not pattern[1].startswith("'")
        return f"{key}=glob({_quoted(pattern[1])})" if misread else argument
    if read is None:
        misread = bool(_FILE_KEY.fullmatch(key)) or all(map(os.path.exists, names))
    elif any(map(_WINDOWS_PATH.fullmatch, names)):
        misread = names != (read.list if isinstance(read, ChoiceSweep) else [read])
    else:
        misread = bool(_FILE_KEY.fullmatch(key)) and names == [value] and "," in value
    return f"{key}={','.join(map(_quoted, names))}" if misread else argument


def _file_names(value: str) -> list[str]:
    """Splits at commas, but not within a file that exists, or within the name of a sweep's run."""
    pieces, names = value.split(","), []
    while pieces:
        counts = range(1, min(len(pieces), 50) + 1)
        count = next((n for n in counts if os.path.isfile(",".join(pieces[:n]))), 0)  # noqa: PTH113
        if not count:
            count = 1
            while count < len(pieces) and re.match(r"[\w.]+=", pieces[count]):
                count += 1
        names.append(",".join(pieces[:count]))
        del pieces[:count]
    return names


def unpaired(overrides: Iterable[str]) -> Iterator[str]:
    """Spells out those that set several keys, so that a run is the same however it was typed.

    >>> list(unpaired(["topology={rows:2,columns:3}", "together={slots:5,scheduler:milp}"]))
    ['topology.rows=2', 'topology.columns=3', 'slots=5', 'scheduler=milp']
    """
    for text in overrides:
        override = parse(text)
        key, value = override.key_or_group, value_as_parsed(override)
        if _pairs_keys(override, value):
            if any(re.match(r"\+*hydra\b", str(name)) for name in value):
                raise InputError(f"{text}: Hydra's own keys are the same for all runs")
            start = "" if key == TOGETHER else f"{'++' * text.startswith('+')}{key}."
            yield from unpaired(f"{start}{k}={Transformer.str(v)}" for k, v in value.items())
        elif key == TOGETHER and not override.is_sweep_override():
            raise InputError(f"{text}: write keys and values, as in {key}={{slots:100,seed:1}}")
        else:
            yield text


def _pairs_keys(override: Override, value: object) -> bool:
    named = override.key_or_group in (TOGETHER, "wandb", *GROUPS)
    return named and isinstance(value, dict) and not override.is_delete()


def combinations(overrides: Sequence[str], loader: ConfigLoader) -> list[list[str]]:
    """Each run's overrides. The last key varies fastest, and a key given twice counts once."""
    axes: dict[object, list[str]] = {}
    for place, text in enumerate(overrides):
        override = parse(text)
        value = value_as_parsed(override)
        listed = value.list if isinstance(value, ChoiceSweep) else [value]
        paired = all(_pairs_keys(override, each) for each in listed)
        axes[place if paired else override.get_key_element()] = swept(text, loader)
    _check_count(math.prod(map(len, axes.values())), "this sweep")
    return [list(run) for run in product(*axes.values())]


def swept(text: str, loader: ConfigLoader) -> list[str]:
    """The override with each of its values."""
    override = parse(text)
    value = value_as_parsed(override)
    if override.is_interval_sweep():
        raise InputError(
            "interval(...) needs a sweeper that searches it, such as hydra/sweeper=optuna"
        )
    if isinstance(value, Glob):
        values = _matches(text, value, loader)
    elif isinstance(value, RangeSweep):
        values = list(map(str, _steps(text, value)))
    elif override.is_sweep_override():
        values = list(override.sweep_string_iterator())
    else:
        values = [override.get_value_element_as_str()]
    if not values:
        raise InputError(f"{text} has no values, so the sweep has no runs")
    return [f"{override.get_key_element()}={each}" for each in values]


def with_matches(text: str, loader: ConfigLoader) -> str:
    """Lists what a pattern matches, for sweepers that know only patterns of options."""
    if not isinstance(value_as_parsed(parse(text)), Glob):
        return text
    values = (each.partition("=")[2] for each in swept(text, loader))
    return f"{text.partition('=')[0]}=choice({','.join(values)})"


def _steps(text: str, steps: RangeSweep) -> list[float]:
    """In decimal arithmetic, so that the values are those that one would type."""
    numbers = steps.start or 0, steps.stop or 0, steps.step
    if not (steps.step and all(map(math.isfinite, numbers))):
        raise InputError(f"{text}: a range needs finite numbers, and a step that is not 0")
    kind = int if all(isinstance(each, int) for each in numbers) else float
    start, stop, step = (Decimal(each if kind is int else f"{each:.15g}") for each in numbers)
    count = math.ceil((stop - start) / step)
    _check_count(count, text)
    values: list[float] = [kind(start + n * step) for n in range(count)]
    if steps.shuffle:
        shuffle(values)
    return values


def _check_count(count: int, what: str) -> None:
    if count > MOST_RUNS:
        raise InputError(f"{what} has {count:,} runs; the limit is {MOST_RUNS:,}")


def _matches(text: str, pattern: Glob, loader: ConfigLoader) -> list[str]:
    """The options of a group, the names of TopoHub's networks, or else files."""
    key = parse(text).key_or_group
    if options := loader.get_group_options(key):
        found, kind = pattern.filter(options), f"option; the options are {', '.join(options)}"
    elif key == "topology.name":
        from qnexp.formats.networks import catalogue

        found = pattern.filter(sorted(catalogue()))
        kind = "TopoHub network; their names look like sndlib/polska and topozoo/Surfnet"
    else:
        found, kind = _files(pattern), f"file, seen from {Path.cwd()}"
    if not found:
        raise InputError(f"{text} matches no {kind}")
    return list(map(_spelled, found))


def _files(pattern: Glob) -> list[str]:
    found = {
        file
        for each in pattern.include
        for file in glob.glob(os.path.expanduser(each), recursive=True)  # noqa: PTH111, PTH207
        if not any(fnmatch(file, p) or fnmatch(file, f"*/{p}") for p in pattern.exclude)
        if not ("**" in each and _is_in_a_run(Path(file)))
    }
    # Folders count only where nothing else matches.
    return sorted(list(filter(os.path.isfile, found)) or found)


def _is_in_a_run(file: Path) -> bool:
    """Runs keep copies of their inputs, which a sweep that is run again must not take up."""
    return any((folder / "run.json").exists() for folder in file.parents)


def _spelled(name: str) -> str:
    """As a sweep spells the name when it is typed, so that both share a run's directory."""
    if os.sep == "\\":
        name = name.replace("\\", "/")
    if "${" not in name and _value_of(f"key={name}") == name:
        return Transformer.str(name)
    return _quoted(re.sub(r"(\\*)\$\{", r"\1\1\\${", name))


def typing_hints(overrides: Iterable[str], message: str | None) -> Iterator[str]:
    """For values that Hydra took as text. With a `message`, only for the keys that it names."""
    for text in overrides:
        key, _, value = text.lstrip("+").partition("=")
        if value == "none":
            if f"{key}=none" in message.lower() if message else "." in key:
                yield f"For no value, write {key}=null"
        elif "*" in value and f"{key}=" in (message or ""):
            yield f"To sweep over what a pattern matches, write -m '{key}=glob({value})'"
