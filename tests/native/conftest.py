import jax
import pytest

from jaxstein.runtime.native_library import kernel
from tests.helpers import in_jax_alone


@pytest.fixture
def library():
    if jax.default_backend() != "cpu" or kernel().library is None:
        pytest.skip("the native kernel is not in use")
    return kernel().library


@pytest.fixture(params=[2, 4, 8, "jax"])
def form(request):
    """A `jit` for the native form at each width, and for the JAX form."""
    if request.param == "jax":
        yield in_jax_alone
        return
    library = request.getfixturevalue("library")
    if not library.jaxstein_use_lanes(request.param):
        pytest.skip("this processor has no such vectors")
    yield jax.jit
    next(filter(library.jaxstein_use_lanes, (8, 4, 2)))
