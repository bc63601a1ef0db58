import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstein.base.grouping import Rows, picked
from jaxstein.base.mapping import bounded_map, bounded_under_vmap, in_blocks


@pytest.mark.parametrize("seed", range(10))
def test_rows_hold_each_element_once_beside_others_of_its_key(seed):
    random = np.random.default_rng(seed)
    size, width = random.integers(1, [300, 20])
    keys = random.choice(random.random(4), size)
    rows = Rows.of(keys, width)
    assert sorted(rows.source[rows.is_filled]) == list(range(size))
    assert (keys[rows.source] == keys[rows.source[:, :1]]).all()
    assert len(rows.source) == np.sum(-(-np.unique(keys, return_counts=True)[1] // width))
    taller = rows.padded(len(rows.source) + 3)
    np.testing.assert_array_equal(picked(taller.source, taller.places((size,))), np.arange(size))


@pytest.mark.parametrize(("block", "rows_worked"), [(2, 4), (6, 6)])
def test_only_filled_blocks_are_worked(block, rows_worked):
    cells, worked = np.arange(96.0).reshape(6, 16), []

    def on_block(rows):
        jax.debug.callback(lambda rows: worked.append(len(rows)), rows)
        return jnp.sum(rows), jnp.sqrt(rows)

    total, roots = in_blocks(on_block, jnp.array(3), block, jnp.array(cells))
    np.testing.assert_array_equal(roots[:3], np.sqrt(cells[:3]))
    jax.effects_barrier()
    assert sum(worked) == rows_worked and total == cells[:rows_worked].sum()


@pytest.mark.parametrize("limit", [1, 3, 7, 100])
def test_pieces_give_what_the_whole_does_and_so_do_their_derivatives(limit):
    def plain(x, scale):
        return jnp.sin(x * scale), jnp.cos(scale)

    x, scales = np.linspace(0, 1, 10), np.array([1.0, 2.0])
    np.testing.assert_allclose(bounded_map(jnp.sin, x, bytes_each=1, limit=limit), np.sin(x))

    def nested(function):
        mapped = jax.vmap(jax.vmap(function, (0, None)), (None, 0))
        slope = jax.grad(lambda scales: jax.jit(mapped)(x, scales)[0].sum())
        return np.concatenate([*mapped(x, scales), slope(scales), jax.jacfwd(slope)(scales)], axis=None)

    np.testing.assert_allclose(nested(bounded_under_vmap(plain, 1, limit)), nested(plain), rtol=1e-13)
