"""What importing the package does, in a process of its own."""

import subprocess
import sys

import pytest

_CHANGES_NOTHING = """
import logging, os, sys, warnings
import jax, numpy, optax
from jax._src import monitoring, xla_bridge
def state():
    of_jax = dict(jax.config.values), list(monitoring.get_event_listeners()), dict(xla_bridge._backends)
    hooks = list(sys.meta_path), list(sys.path_hooks), list(sys.path), list(warnings.filters), sys.excepthook
    return of_jax, hooks, dict(os.environ), list(logging.root.handlers), logging.root.level, numpy.geterr()
before = state()
import jaxstein as js
{more}
assert state() == before
assert set(js.__all__) <= set(dir(js))
"""
_WITHOUT_PRIVATE_NAMES = """
import importlib, sys, jax
find = importlib.import_module
def moved(name, *rest):
    if name.startswith("jax._src") and sys._getframe(1).f_globals["__name__"].startswith("jaxstein"):
        raise ImportError(name)
    return find(name, *rest)
importlib.import_module = moved
import jaxstein as js
from jaxstein.runtime import compat
assert compat.is_transformed() and compat.put(jax.numpy.ones(2), jax.devices()[0], True).committed
flat = js.rough_stein_stein(0.2, 0.0, 0.0, 0.0, 0.0, 0.5)
assert abs(js.price(flat, 100, 1.0, 100) - 7.9656) < 1e-3
"""


_FORKED = """
import os, signal, warnings, jaxstein as js
warnings.simplefilter("ignore")
flat = js.rough_stein_stein(0.2, 0.0, 0.0, 0.0, 0.0, 0.5)
js.black_price(0.2, 1.0, 1.0)
if os.fork() == 0:
    signal.alarm(60)
    refused = 0
    for call in (js.price, js.simulate, js.greeks, lambda _, *terms: js.black_price(0.2, *terms)):
        try:
            call(flat, 1.0, 1)
        except ValueError as error:
            refused += "spawn" in str(error)
    os._exit(refused)
assert os.waitstatus_to_exitcode(os.wait()[1]) == 4
"""


def run(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


@pytest.mark.parametrize(
    "script",
    [_CHANGES_NOTHING.format(more=""), _WITHOUT_PRIVATE_NAMES, _FORKED],
    ids=["changes nothing", "moved names", "a forked child raises"],
)
def test_the_import(script):
    assert (result := run(script)).returncode == 0, result.stderr


@pytest.mark.parametrize("change", ["sys.meta_path.append(sys.meta_path[0])", "jax.devices()"])
def test_a_change_would_be_seen(change):
    assert "AssertionError" in run(_CHANGES_NOTHING.format(more=change)).stderr
