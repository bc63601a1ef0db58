"""Prices for more parameter sets than fit in memory at once."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, precision
from jaxstein.base.parametrised import check_parameters, leaves
from jaxstein.batch.devices import DEFAULT_MEMORY, chunk_size, local_devices, spread
from jaxstein.fourier.determinant import DEFAULT_METHOD
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein
from jaxstein.pricing.contracts import Contracts, contracts
from jaxstein.pricing.european import DEFAULT_QUADRATURE, check_settings, price
from jaxstein.pricing.quadrature import Quadrature


def price_batch(
    models: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
    *,
    memory: float = DEFAULT_MEMORY,
    devices: Sequence[Any] | None = None,
) -> np.ndarray:
    """`price` for more parameter sets than fit in memory at once. It cannot be traced.

    Args:
        models: stacked on a first axis. A built-in parameter without that axis is shared by all sets.
        strike, maturity, forward, discount, is_call, method, quadrature: as for `price`.
        memory: bytes of working memory per device.
        devices: all of this process's by default.

    Returns:
        A NumPy array of shape (sets, *the contracts' shape).

    Raises:
        ValueError: naming an invalid argument.
    """
    check_parameters(models)
    check_settings(method, quadrature)
    options = contracts(strike, maturity, forward, discount, is_call)
    count, rows = _stacked(models)
    prices = np.empty((count, *options.shape), precision().dtype)
    if prices.size == 0:
        return prices
    used = local_devices(devices, count)
    bytes_each = np.size(options.maturity) * method.working_bytes(
        quadrature.evaluations(method)
    ) + 2048 * math.prod(options.shape)
    size = chunk_size(count, bytes_each, memory, used)
    for start in range(0, count, size):
        index = np.minimum(np.arange(start, start + size), count - 1)
        chunk = jax.tree.unflatten(jax.tree.structure(models), [row[index] for row in rows])
        values = spread(_price, used, 3)(chunk, options, method, quadrature)
        prices[start : start + size] = np.asarray(values)[: count - start]
    return prices


def _price(model: SteinStein, options: Contracts, method: Method, quadrature: Quadrature) -> Array:
    return price(model, *options, method, quadrature)


def _stacked(models: SteinStein) -> tuple[int, list[np.ndarray]]:
    rows = [np.asarray(leaf.value) for leaf in leaves(models)]
    shared = [row.ndim in (0, leaf.spec.ndim) for row, leaf in zip(rows, leaves(models), strict=True)]
    counts = {len(row) for row, one in zip(rows, shared, strict=True) if not one}
    if len(counts) != 1:
        raise ValueError(
            f"models must stack its parameters along a first axis of one length, got {sorted(counts)}"
        )
    count = counts.pop()
    return count, [
        np.broadcast_to(row, (count, *row.shape)) if one else row
        for row, one in zip(rows, shared, strict=True)
    ]
