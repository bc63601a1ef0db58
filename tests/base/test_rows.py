import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstein.base.blocks import over_rows, over_tiles
from jaxstein.base.grouping import Rows


@pytest.mark.parametrize("seed", range(10))
def test_sheets_hold_each_element_once_in_a_row_of_its_own_value_and_owner(seed):
    random = np.random.default_rng(seed)
    size, width, height = random.integers(1, [300, 20, 9])
    values, owners = random.choice(random.random(4), size), random.integers(0, 3, size)
    sheets = list(Rows.of(values, width, owners).sheets(height))
    assert sorted(np.concatenate([sheet.elements for sheet in sheets])) == list(range(size))
    for sheet in sheets:
        row, column = np.divmod(sheet.cells, width)
        assert np.array_equal(sheet.values[row], values[sheet.elements])
        assert np.array_equal(sheet.owners[row], owners[sheet.elements])
        assert (
            np.array_equal(np.bincount(row, minlength=height), sheet.widths)
            and (column < sheet.widths[row]).all()
        )
    counts = np.unique(np.stack([values, owners]), axis=1, return_counts=True)[1]
    assert sum(np.count_nonzero(sheet.widths) for sheet in sheets) == np.sum(-(-counts // width))


@pytest.mark.parametrize(("block", "tile", "cells_worked"), [(2, 4, 2 * 12 + 2 * 4), (6, 16, 6 * 16)])
def test_only_filled_blocks_and_tiles_are_worked(block, tile, cells_worked):
    widths, cells, worked = np.array([0, 3, 9, 0, 0, 10]), np.arange(96.0).reshape(6, 16), []

    def on_tile(values):
        jax.debug.callback(lambda values: worked.append(values.size), values)
        return jnp.sqrt(values)

    found = over_rows(
        lambda width, row: over_tiles(on_tile, width, tile, row), jnp.array(widths), block, jnp.array(cells)
    )
    is_filled = np.arange(16) < widths[:, None]
    np.testing.assert_array_equal(np.asarray(found)[is_filled], np.sqrt(cells[is_filled]))
    jax.effects_barrier()
    assert sum(worked) == cells_worked
