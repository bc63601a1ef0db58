"""Whatever is done to a file's cells or its nesting, it is read or refused, and never ends in a fault of ours."""

import csv
import io
import json
import random

import pytest

import jaxstein as js
from jaxstein.base.messages import Refusal
from jaxstein.market.columns import MEANINGS
from tests.market.test_witnesses import EXPECTED, FILES

CELLS = [
    "",
    "0",
    "-1",
    "x",
    "100",
    "0.2",
    "C",
    "3M",
    "2024-04",
    "2024-03-09",
    "2024-03-10T15:00Z",
    "SPXW240419C5000",
]
NAMES = [*MEANINGS, "zzz"]


def objects(node):
    if isinstance(node, dict):
        yield node
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from objects(child)


def mutated_json(text, chance):
    """A part stands for the whole, and one key is renamed, nested or given another value."""
    document = json.loads(text)
    document = chance.choice([document, *list(objects(document))[:3]])
    key = chance.choice([key for node in objects(document) for key in node] or NAMES)
    name, cell, kind = (
        chance.choice([key, chance.choice(NAMES)]),
        chance.choice([*CELLS, None]),
        chance.randrange(3),
    )
    for node in [node for node in objects(document) if key in node]:
        value = node.pop(key)
        node[name] = (value, [value], cell)[kind]
    return json.dumps(document)


def mutated_table(text, chance):
    """One column may get another name, and none, some or all of its cells another value."""
    header, *rows = csv.reader(io.StringIO(text))
    place, cell, share = chance.randrange(len(header)), chance.choice(CELLS), chance.choice([0, 0.1, 1])
    header[place] = chance.choice([header[place], chance.choice(NAMES)])
    for row in rows:
        if chance.random() < share:
            row[place : place + 1] = [cell]
    csv.writer(out := io.StringIO()).writerows([header, *rows])
    return out.getvalue()


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_a_mutated_file_is_read_or_refused(tmp_path, seed):
    chance, are_read = random.Random(seed), []
    for name in [*EXPECTED] * 4:
        mutated = mutated_json if name.endswith(".json") else mutated_table
        (path := tmp_path / name).write_text(mutated((FILES / name).read_text(), chance))
        try:
            are_read.append(len(js.read_quotes(path).table) > 0)
        except Refusal:
            are_read.append(False)
    # Files that all failed at the first step would test nothing.
    assert 0.1 < sum(are_read) / len(are_read) < 0.9
