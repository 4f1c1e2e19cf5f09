"""What a user's functions do, read from their bytecode, which a notebook's have too."""

import dis
from collections.abc import Iterator
from itertools import pairwise
from types import CodeType
from typing import Any


def nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of every function inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def essence(code: CodeType) -> list[Any]:
    """What it does, without where it stands in which file."""
    constants = [
        essence(each)
        if isinstance(each, CodeType)
        else sorted(map(repr, each))
        if isinstance(each, frozenset)
        else repr(each)
        for each in code.co_consts
    ]
    return [code.co_code.hex(), code.co_names, code.co_varnames, constants]


def names_used(code: CodeType, *operations: str) -> set[str]:
    """The names in the instructions of these kinds."""
    steps = (step for inner in nested(code) for step in dis.get_instructions(inner))
    return {step.argval for step in steps if step.opname in operations}


def kept_arguments(initializer: CodeType) -> dict[str, str]:
    """The attribute of each argument, for every plain `self.attribute = argument`."""
    kept, loaded = {}, list[str]()
    reassigned = names_used(initializer, "STORE_FAST")
    for step in dis.get_instructions(initializer):
        if step.opname.startswith("LOAD_FAST"):
            loaded += step.argval if isinstance(step.argval, tuple) else [step.argval]
            continue
        if step.opname == "STORE_ATTR" and len(loaded) == 2 and loaded[0] not in reassigned:
            kept[loaded[0]] = step.argval
        loaded = []
    return kept


def reset_attributes(start: CodeType) -> set[str]:
    """The attributes that a `start` method sets, clears or seeds without reading them first."""
    reset, read = set(), set()
    for step, following in pairwise(dis.get_instructions(start)):
        wiped = step.opname == "LOAD_ATTR" and following.argval in ("clear", "seed")
        if (step.opname == "STORE_ATTR" or wiped) and step.argval not in read:
            reset.add(step.argval)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            read.add(step.argval)
    return reset
