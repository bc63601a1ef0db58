import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxstein.base.compiler import WIDE_VECTORS, is_known, jit_with_wide_vectors

cube = jit_with_wide_vectors(lambda x: x**3)
TWO = np.float64(2.0)


def test_only_real_options_are_known():
    assert is_known(WIDE_VECTORS) and not is_known(("xla_no_such_option", 1))


@pytest.mark.parametrize("work", [cube, lambda x: cube(TWO) * x / 2], ids=["traced", "closed over"])
@pytest.mark.parametrize(
    "transformed",
    [
        lambda f: f,
        jax.jit,
        jax.checkpoint,
        lambda f: lambda x: jax.vmap(f)(jnp.array([x]))[0],
        lambda f: lambda x: jax.lax.map(f, jnp.array([x]))[0],
        lambda f: lambda x: jax.value_and_grad(f)(x)[0],
        lambda f: lambda x: jax.jit(jax.value_and_grad(f))(x)[0],
        lambda f: lambda x: jax.linearize(f, x)[0],
    ],
    ids=["direct", "jit", "checkpoint", "vmap", "map", "grad", "jit of grad", "linearize"],
)
def test_wide_vectors_do_not_keep_a_function_from_being_transformed(transformed, work):
    assert transformed(work)(TWO) == 8.0
