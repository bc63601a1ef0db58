import shutil
import sys

import jax
import pytest

from jaxstein.runtime.gpu_kernel import GpuKernel, gpu_kernel
from jaxstein.runtime.native_library import kernel
from tests.helpers import in_jax_alone
from tests.native.emulator import Emulator


@pytest.fixture
def library():
    if jax.default_backend() != "cpu" or kernel().library is None:
        pytest.skip("the native kernel is not in use")
    return kernel().library


@pytest.fixture(scope="session")
def emulator(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the emulator of a GPU needs Linux and g++")
    return Emulator(tmp_path_factory.mktemp("emulator"))


def fresh_jit(function):
    """It never finds the program of another form."""
    return jax.jit(lambda *arguments: function(*arguments))


@pytest.fixture
def cuda(request, monkeypatch):
    """A `jit` for the GPU's form: on a GPU if there is one, and else emulated. Falling back is an error."""
    if jax.default_backend() == "cpu":
        monkeypatch.setenv("JAXSTEIN_NATIVE", "1")
        with request.getfixturevalue("emulator").in_use():
            yield fresh_jit
        return
    if not isinstance(gpu_kernel(), GpuKernel):
        pytest.skip(f"the GPU runs {gpu_kernel().description}")
    monkeypatch.setenv("JAXSTEIN_NATIVE", "1")
    yield fresh_jit


@pytest.fixture(params=[2, 4, 8, "cuda", "jax"])
def form(request):
    """A `jit` for the native form at each width, for the GPU's, and for the JAX form."""
    if isinstance(request.param, str):
        yield request.getfixturevalue("cuda") if request.param == "cuda" else in_jax_alone
        return
    library = request.getfixturevalue("library")
    if not library.jaxstein_use_lanes(request.param):
        pytest.skip("this processor has no such vectors")
    yield fresh_jit
    next(filter(library.jaxstein_use_lanes, (8, 4, 2)))
