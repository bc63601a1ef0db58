"""What importing the package does, in a process of its own."""

import subprocess
import sys

import pytest

_CHANGES_NOTHING = """
import jax
from jax._src import monitoring, xla_bridge
def state():
    return dict(jax.config.values), monitoring.get_event_listeners(), dict(xla_bridge._backends)
before = state()
import jaxstein as js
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


@pytest.mark.parametrize(
    "script", [_CHANGES_NOTHING, _WITHOUT_PRIVATE_NAMES], ids=["changes nothing", "moved names"]
)
def test_the_import(script):
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
