"""Black's model for a file's options, in NumPy's arrays and in float64 whatever JAX is set to."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxstein.products.american.premium import Exercisable, black_at, with_premium
from jaxstein.products.black import black_implied_vol
from jaxstein.runtime.devices import machine_for_batch
from jaxstein.runtime.programs import Task, compile_task

INVERTED = ["mid", "bid", "ask", "strike", "maturity", "forward", "discount", "is_call"]
# One program takes the quotes of any file, so many at a time.
_PIECE = 512


def implied_vols(quotes: pd.DataFrame) -> np.ndarray:
    """Of the mid, the bid and the ask."""
    return _by_pieces(_inverted, quotes[INVERTED].to_numpy(float))


def both_prices(vol: np.ndarray, options: Exercisable) -> np.ndarray:
    """The American and the European ones, along a first axis."""
    scalars = np.broadcast_arrays(vol * np.sqrt(options.maturity), *options[:-2])
    shape = scalars[0].shape
    lists = (np.broadcast_to(x, (*shape, x.shape[-1])) for x in options[-2:])
    table = np.concatenate([np.stack(scalars, axis=-1), *lists], axis=-1)
    return _by_pieces(_both_prices, table.reshape(-1, table.shape[-1])).T.reshape(2, *shape)


def _by_pieces(work: Callable[[None, jax.Array], jax.Array], table: np.ndarray) -> np.ndarray:
    shape = _PIECE, table.shape[1]
    pieces = (
        np.resize(table[start : start + _PIECE], shape) for start in range(0, max(1, len(table)), _PIECE)
    )
    with jax.enable_x64(True):
        program = compile_task(Task(work, (), None, (shape,), None), machine_for_batch(None, None, 1))
        # Each result is copied at once, since JAX's buffers would stay beside the reader's own.
        return np.concatenate([np.array(program.call(None, piece)) for piece in pieces])[: len(table)]


def _inverted(_: None, table: jax.Array) -> jax.Array:
    return black_implied_vol(table[:, :3], *table[:, 3:].T[..., None])


def _both_prices(_: None, table: jax.Array) -> jax.Array:
    (deviation, *scalars), (times, amounts) = table[:, :8].T, jnp.split(table[:, 8:], 2, axis=1)
    options = Exercisable(*scalars, times, amounts)._replace(is_call=scalars[5] > 0)  # type: ignore[call-arg]
    european = black_at(options.european, deviation)
    return jnp.stack([with_premium(european, deviation, options), european], axis=1)
