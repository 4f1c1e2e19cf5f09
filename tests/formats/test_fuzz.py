"""Every input gives a sound network or an InputError."""

import json
import os
import random
import re

import numpy as np
import pytest

from qnexp import InputError
from tests.formats.samples import SAMPLES
from tests.formats.shapes import SHAPES

SEEDS = SAMPLES | SHAPES
CASES = int(os.environ.get("QNEXP_FUZZ_CASES", "6"))
PIECES = [
    *(bytes([byte]) for byte in b"[]{}()<>\"',;:\t\n #&-.\\\0\xff"),
    *b'nan inf -1 0 1e999 1e-320 null true [] {} "" 1,234 &#0; &amp; \\ud800 [1,2]'.split(),
    *b"id source target label node edge graph nodes x y lat lon pos layout default".split(),
    *b"channels memories attenuation unit directed utf-16 idna hex".split(),
    *b"Total km m dB % loss_db fidelity role demands length_unit crs data elements 2.0".split(),
    *b"t2 modes inf template &a *a <<: !!set --- ? stacks cfg Point LineString geometry".split(),
    *(piece.encode() for piece in ("²", "٣", "1" * 5000, "[[]]", '{"id":{}}')),
]


def mutated(content, rng):
    tokens = re.findall(rb"[\w.]+|.", content, re.DOTALL)
    words = [place for place, token in enumerate(tokens) if token[:1].isalnum()]
    for _ in range(rng.choice([1, 1, 2, 4])):
        place = rng.choice(words) if rng.random() < 0.7 else rng.randrange(len(tokens))
        piece = rng.choice(rng.choice([PIECES, tokens]))
        tokens[place] = rng.choice([piece, piece, piece + tokens[place], b""])
    return b"".join(tokens[: rng.randrange(len(tokens))] if rng.random() < 0.05 else tokens)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SEEDS)
def test_damaged_files(load, name):
    rng, refusals = random.Random(name + os.environ.get("QNEXP_FUZZ_SEED", "")), []
    for _ in range(CASES):
        try:
            network = load(name, mutated(SEEDS[name].encode(), rng))
        except InputError as error:
            refusals.append(str(error))
            continue
        assert len(set(network.nodes)) == len(network.nodes)
        assert len({frozenset(link) for link in network.links.tolist()}) == len(network.links)
        assert np.all(network.length_km >= 0)
        stored = json.dumps(network.node_link_data(), allow_nan=False)
        assert load("network.json", stored).digest() == network.digest()
    assert all(name in message or "longest link" in message for message in refusals)
