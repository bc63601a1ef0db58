import os
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxstein.batch.devices import Plan
from jaxstein.batch.packing import Packing
from jaxstein.batch.programs import Effort, Task, compiled, run_rows
from jaxstein.batch.slots import in_lanes

import jaxstein as js
from jaxstein.base.linalg import inverse
from jaxstein.batch import cache, programs
from jaxstein.batch.group import Group, Resources
from jaxstein.calibration.problem import Options, pose


@pytest.fixture
def folder(tmp_path):
    cache.use(tmp_path, 2**30, True)
    yield tmp_path
    cache.use(None, 0, True)


def inverted():
    """As a new process would run it."""
    programs._compiled.cache_clear()
    return run_rows(inverse, [2 * np.eye(3)], 1, Effort.LEAST)[0]


def test_a_damaged_entry_is_replaced_and_then_used(folder, monkeypatch):
    inverted()
    [entry] = (folder / "programs").iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    inverted()
    monkeypatch.setattr(programs, "traceable", None)
    np.testing.assert_array_equal(inverted(), np.eye(3) / 2)


def test_the_cache_drops_its_oldest_entries_and_nothing_else(folder):
    (folder / "programs").mkdir()
    for age, name in enumerate(["programs/new", "jit_f-cache", "programs/old", "notes.txt"]):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (0, 1000 - age))
    cache.use(folder, 150, True)
    assert sorted(path.name for path in folder.rglob("*") if path.is_file()) == ["new", "notes.txt"]


def outer_sum(x):
    return jnp.sort(jnp.outer(x, x).ravel())[:3]


def test_memory_bounds_a_chunk_whatever_was_guessed():
    devices, task = tuple(jax.devices()[:1]), Task(outer_sum, Packing.of(np.ones(100)))

    def sized(memory):
        return Plan(devices, 1, memory).sized(
            lambda slots: compiled(task, devices, Effort.LEAST, slots), 1000, 1000
        )

    assert 2**18 < sized(2**20).memory <= 2**20
    with pytest.warns(RuntimeWarning, match="one job alone"):
        assert sized(1000).slots == 1


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize(("allowed", "kept"), [(10**7, True), (100, False)])
def test_idle_programs_are_freed_before_memory_mappings_run_out(allowed, kept, tmp_path, monkeypatch):
    (tmp_path / "limit").write_text(f"{allowed}\n")
    monkeypatch.setattr(programs, "_MAPPING_LIMIT", tmp_path / "limit")
    programs._compiled.cache_clear()

    def program(size):
        return compiled(Task(outer_sum, Packing.of(np.ones(size))), tuple(jax.devices()[:1]), Effort.LEAST, 1)

    idle, in_use = weakref.ref(program(2).call), program(3)
    assert program(4) is program(4)
    assert (idle() is not None) == kept
    np.testing.assert_array_equal(in_use.call(np.array([[1.0, 2.0, 3.0]]))[0], [[1.0, 2.0, 2.0]])


def test_lanes_share_the_items_and_pass_on_an_error():
    assert sorted(in_lanes(3, lambda items: (2 * item for item in items), range(100))) == list(
        range(0, 200, 2)
    )
    with pytest.raises(ZeroDivisionError):
        list(in_lanes(3, lambda items: (1 / (item - 50) for item in items), range(100)))


@pytest.mark.parametrize(("count", "effort"), [(1, Effort.LEAST), (100, Effort.SOME), (1000, Effort.FULL)])
def test_a_longer_history_of_small_surfaces_is_compiled_harder(count, effort, monkeypatch):
    monkeypatch.setattr(Group, "_build", lambda self, named: (named[0], None))
    surface = js.Surface(np.linspace(0.1, 2.0, 7)[:, None], np.linspace(0.9, 1.1, 7), 1.0, 0.2)
    problem = pose(js.initial_model(surface), surface, Options())
    assert Group(problem, count, Resources(starts=2, one_off=True)).effort is effort
