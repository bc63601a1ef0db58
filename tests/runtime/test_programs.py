import logging
import os
import platform
import subprocess
import sys
import time
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstein as js
from jaxstein.base.linalg import inverse
from jaxstein.runtime import cache, programs
from jaxstein.runtime.cache import find_cache
from jaxstein.runtime.compiler import cpu_options, is_known
from jaxstein.runtime.devices import machine_for_batch, machine_for_call
from jaxstein.runtime.programs import Task, compile_task, compile_within_memory, forget_programs
from jaxstein.runtime.threads import in_threads, side_by_side
from tests.helpers import CRUDE, INDEX, ROOT


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, and no programs in memory until the test ends."""
    monkeypatch.setenv("JAXSTEIN_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    return tmp_path / "programs"


def invert(matrix):
    return inverse(matrix)


invert.__module__ = "jaxstein.pretended"


def default_machine():
    return machine_for_batch(None, None, 1)


def inverted(title=None):
    """As a new process would run it."""
    forget_programs()
    task = Task(invert, (), 2 * np.eye(3), (), title)
    return np.asarray(compile_task(task, default_machine()).call(task.shared))


def test_a_damaged_entry_is_replaced_and_then_used(folder, monkeypatch):
    inverted()
    [entry] = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    inverted()
    monkeypatch.setattr(programs, "lower", None)
    np.testing.assert_array_equal(inverted(), np.eye(3) / 2)


@pytest.mark.parametrize(
    ("name", "value"), [("jax_disable_most_optimizations", True), ("jax_optimization_level", "O1")]
)
def test_jaxs_own_settings_for_optimisation_are_part_of_the_key(folder, name, value):
    inverted()
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        inverted()
    finally:
        jax.config.update(name, before)
    inverted()
    assert len(list(folder.iterdir())) == 2


def test_compiling_is_announced_once(folder, caplog):
    with caplog.at_level(logging.WARNING, "jaxstein"):
        inverted(title="the inverse"), inverted(title="the inverse")
    [message] = caplog.messages
    assert all(words in message for words in ("compiling the inverse", "once", str(folder.parent)))


@pytest.mark.parametrize(
    "environment",
    [
        {"JAXSTEIN_CACHE_MIB": "0"},
        {"JAXSTEIN_CACHE_DIR": "", "XDG_CACHE_HOME": "", "HOME": "file/home"},
        {"JAXSTEIN_CACHE_DIR": "file/cache"},
    ],
    ids=["turned off", "no home", "not writable"],
)
def test_it_works_without_a_cache_and_writes_nothing(folder, tmp_path, monkeypatch, caplog, environment):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    np.testing.assert_array_equal(inverted(title="the inverse"), np.eye(3) / 2)
    assert [path.name for path in tmp_path.iterdir()] == ["file"] and "in each process" in caplog.text


def test_a_users_class_never_reaches_the_disk_even_under_one_of_our_names(folder):
    def named_like_ours(scale):
        class Drift(js.Curve):
            x0: float
            theta: float

            def __call__(self, t, kernel):
                return scale * self.x0 + 0 * t

        return INDEX.replace(curve=Drift(0.1, 0.0), kappa=0.0, nu=0.0)

    settings = dict(jax.config.values)
    for scale in (1.0, 2.0):
        # Black's price at a volatility of 10% or 20%.
        assert js.price(named_like_ours(scale), 1.0, 4.0, **CRUDE) == pytest.approx(0.0797 * scale, rel=0.02)
    assert not folder.exists() or not list(folder.iterdir())
    js.price(INDEX, 1.0, 1.0, **CRUDE)
    assert len(list(folder.iterdir())) == 1 and jax.config.values == settings


_TWO_CACHES = """
import jax, numpy as np
jax.config.update("jax_compilation_cache_dir", {folder!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
from tests.runtime.test_programs import inverted
assert inverted()[0, 0] == inverted()[0, 0] == 0.5
"""


@pytest.mark.slow
def test_a_program_that_came_from_jaxs_own_cache_is_not_stored_broken(tmp_path):
    for ours in ("first", "second"):
        code, environment = (
            _TWO_CACHES.format(folder=str(tmp_path / "jax")),
            {"JAXSTEIN_CACHE_DIR": str(tmp_path / ours)},
        )
        subprocess.run([sys.executable, "-c", code], env=os.environ | environment, cwd=ROOT, check=True)
    assert list((tmp_path / "jax").iterdir())


def test_the_cache_drops_its_oldest_entries_and_nothing_else(folder):
    folder.mkdir()
    ours = {
        f"programs/{'a' * 64}.jaxstein": bytes(100),
        f"programs/{'b' * 64}.jaxstein": b"?" * 100,
    }
    theirs = dict.fromkeys(
        ["programs/main.py", f"programs/{'d' * 64}", "jit_f-cache", "notes.txt"], bytes(100)
    )
    for age, (name, content) in enumerate((ours | theirs).items()):
        (folder.parent / name).write_bytes(content)
        os.utime(folder.parent / name, (0, 1000 - age))
    find_cache()._replace(limit=150).prune()
    assert [name for name in ours | theirs if (folder.parent / name).exists()] == [next(iter(ours)), *theirs]


def test_our_own_variable_beats_jaxs(folder, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket")
    assert find_cache().folder == folder.parent


def test_a_folder_that_cannot_be_entered_stops_no_command(folder, command, monkeypatch):
    def denying(real):
        def call(path, *arguments, **keywords):
            if str(path).startswith(str(folder.parent)):
                raise PermissionError(13, "Permission denied", str(path))
            return real(path, *arguments, **keywords)

        return call

    with monkeypatch.context() as patch:
        for name in ("stat", "scandir", "listdir", "mkdir"):
            patch.setattr(os, name, denying(getattr(os, name)))
        assert command("quotes", ROOT / "tests/released/format_1/quotes.csv")[0] == 0
        assert inverted(title="the inverse")[0, 0] == 0.5


@pytest.mark.parametrize(
    "changed", ["JAX", "optax", "XLA_FLAGS", "source", "processor", "features", "precision"]
)
def test_all_that_machine_code_depends_on_is_in_the_key(folder, monkeypatch, changed):
    inverted()
    read_bytes = Path.read_bytes
    with monkeypatch.context() as patch, jax.enable_x64(changed != "precision"):
        patch.setattr(cache, "_software", cache._software.__wrapped__)
        match changed:
            case "JAX" | "optax":
                patch.setattr(sys.modules[changed.lower()], "__version__", "99.0")
            case "XLA_FLAGS":
                patch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
            case "source":
                patch.setattr(
                    Path, "read_bytes", lambda path: read_bytes(path) + b"#" * (path.name == "halving.py")
                )
            case "processor":
                patch.setattr(platform, "machine", lambda: "other")
            case "features":
                patch.setattr(np, "show_config", lambda mode: {"SIMD Extensions": {"found": ["other"]}})
        inverted()
    assert len(list(folder.iterdir())) == 2


_FROM_THE_CACHE_ALONE = """
import jax
jax.config.update("jax_enable_x64", True)
from tests.runtime.test_programs import inverted, programs
programs.lower = None
assert inverted()[0, 0] == 0.5
"""


def test_a_new_process_runs_a_stored_program_that_calls_lapack(folder):
    inverted()
    subprocess.run([sys.executable, "-c", _FROM_THE_CACHE_ALONE], cwd=ROOT, check=True)


def smallest_products(_, rows):
    return jnp.sort((rows[:, None] * rows[..., None]).reshape(len(rows), -1))[:, :3]


def test_memory_bounds_a_block_whatever_was_guessed():
    def within(memory):
        return compile_within_memory(
            lambda rows: Task(smallest_products, (), None, ((rows, 100),), None),
            1024,
            default_machine()._replace(memory=memory),
        )

    assert 2**18 < within(2**20)[0].memory <= 2**20
    with pytest.warns(RuntimeWarning, match="smallest piece of work"):
        assert within(1000)[1] == 1


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize(("allowed", "kept"), [(10**7, True), (100, False)])
def test_idle_programs_are_freed_before_memory_mappings_run_out(folder, allowed, kept, tmp_path, monkeypatch):
    (tmp_path / "limit").write_text(f"{allowed}\n")
    monkeypatch.setattr(programs, "_MAPPING_LIMIT", tmp_path / "limit")

    def program(size):
        return compile_task(Task(smallest_products, (), None, ((1, size),), None), default_machine())

    idle, in_use = weakref.ref(program(2).call), program(3)
    assert program(4) is program(4)
    assert (idle() is not None) == kept
    np.testing.assert_array_equal(in_use.call(None, np.array([[1.0, 2.0, 3.0]])), [[1.0, 2.0, 2.0]])


def test_threads_share_the_items_and_pass_on_an_error_and_the_callers_precision():
    assert list(in_threads(3, lambda item: 2 * item, range(100))) == list(range(0, 200, 2))
    items = iter(range(1000))
    with pytest.raises(ZeroDivisionError):
        list(in_threads(3, lambda item: 1 / (item - 50), items))
    assert next(items) < 100
    with jax.enable_x64(False):
        assert list(in_threads(2, lambda _: jax.config.jax_enable_x64, range(2))) == [False] * 2
    assert side_by_side(lambda: 1, lambda: 2, lambda: 3) == [1, 2, 3]


def test_an_option_that_the_user_has_set_is_not_overridden(monkeypatch):
    level = "xla_backend_optimization_level"
    monkeypatch.delenv("XLA_FLAGS")
    usual = cpu_options()
    monkeypatch.setenv("XLA_FLAGS", f"--xla_dump_to=dump --{level}=3")
    assert usual.keys() - cpu_options().keys() == {level}


def test_an_option_that_the_compiler_lacks_is_left_out():
    assert not is_known(("xla_no_such_option", 1)) and is_known(("xla_backend_optimization_level", 1))


@pytest.mark.parametrize(
    "transformed",
    [jax.jit, jax.checkpoint, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None]), lambda f: lambda x: jax.lax.map(f, x[None])],
    ids=["jit", "checkpoint", "grad", "vmap", "map"],
)  # fmt: skip
def test_no_call_is_direct_under_a_transformation_even_with_concrete_arguments(transformed):
    found = []
    transformed(lambda x: found.append(machine_for_call(INDEX)) or x)(np.array(1.0))
    assert found == [None] and machine_for_call(INDEX) == default_machine()


@pytest.mark.on_cpu
def test_a_direct_call_runs_where_its_arguments_are():
    other = jax.devices()[1]
    price = js.price(INDEX, jax.device_put(np.ones(2), other), 1.0, **CRUDE)
    free = js.price(INDEX, np.ones(2), 1.0, **CRUDE)
    assert price.devices() == {other} and not free.committed and np.array_equal(price, free)


def test_threads_take_turns_to_trace(folder):
    """Otherwise they slow each other, and none can begin to compile until all have traced."""
    tracing, most = [], []

    def slowly(number, _):
        tracing.append(number)
        time.sleep(0.1)
        most.append(len(tracing))
        tracing.remove(number)
        return number

    def compiled(number):
        return compile_task(Task(slowly, (number,), None, (), None), default_machine()).call(None)

    assert sorted(in_threads(3, compiled, range(3))) == [0, 1, 2] and most == [1, 1, 1]
