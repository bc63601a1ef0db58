import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxstein.base.arrays import lenient
from jaxstein.products.paths.numbers import SCRAMBLINGS, Numbers


def test_normals_are_the_quantiles_of_independent_uniforms():
    numbers = Numbers(jax.random.key(0), jnp.arange(20_000))
    uniforms, normals = (np.asarray(lenient(draw)(1, 50)) for draw in (numbers.uniforms, numbers.normals))
    np.testing.assert_allclose(normals, special.ndtri(uniforms), atol=1e-4)
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(np.hstack([normals[1:], normals[:-1]]).T) - np.eye(100)).max() < 5 / np.sqrt(
        20_000
    )


def test_each_scrambling_fills_every_cell_once():
    numbers = Numbers(jax.random.key(0), 3 + SCRAMBLINGS * jnp.arange(256))
    leading = np.asarray(lenient(numbers.jump_uniforms)(6))
    assert np.all(np.arange(256) == np.sort(np.floor(256 * leading), axis=0).T)
