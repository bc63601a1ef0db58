"""Prices for more parameter sets than fit in memory at once."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, precision
from jaxstein.base.parametrised import check_parameters, leaves
from jaxstein.batch.devices import plan
from jaxstein.batch.packing import Packing, packed
from jaxstein.batch.programs import Effort, Task, compiled
from jaxstein.batch.slots import in_lanes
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
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
) -> np.ndarray:
    """`price` for more parameter sets than fit in memory at once. It cannot be traced.

    Args:
        models: stacked on a first axis. A built-in parameter without that axis is shared by all sets.
        strike, maturity, forward, discount, is_call, method, quadrature: as for `price`.
        memory: bytes of working memory per device; by default most of an accelerator's, or 1 GiB.
        devices: all of this process's by default.

    Returns:
        A NumPy array of shape (sets, *the contracts' shape).

    Raises:
        ValueError: naming an invalid argument.
    """
    check_parameters(models)
    check_settings(method, quadrature)
    options = contracts(strike, maturity, forward, discount, is_call)

    def sets_last(options: Contracts) -> np.ndarray:
        return np.moveaxis(_prices(models, options, method, quadrature, memory, devices), 0, -1)

    return np.moveaxis(options.by_maturity(sets_last), -1, 0)


def _prices(
    models: SteinStein,
    options: Contracts,
    method: Method,
    quadrature: Quadrature,
    memory: float | None,
    devices: Sequence[Any] | None,
) -> np.ndarray:
    count, rows = _stacked(models)
    prices = np.empty((count, *options.shape), precision().dtype)
    if prices.size == 0:
        return prices
    example = (
        jax.tree.unflatten(jax.tree.structure(models), [row[0] for row in rows]),
        options,
        method,
        quadrature,
    )
    per_maturity = method.working_bytes(quadrature.evaluations(method)) // 4
    bytes_each = np.size(options.maturity) * per_maturity + 2048 * math.prod(options.shape)
    chosen = plan(devices, memory, count, bytes_each)
    build = functools.partial(compiled, Task(_price, Packing.of(example)), chosen.devices, Effort.FULL)
    program, shared = chosen.sized(build, count, bytes_each), packed(options)

    def chunks(starts: Iterator[int]) -> Iterator[tuple[int, Array]]:
        for start in starts:
            index = np.minimum(np.arange(start, start + program.slots), count - 1)
            columns = [row[index].reshape(len(index), -1) for row in rows]
            jobs = np.concatenate([*columns, np.tile(shared, (len(index), 1))], axis=1, dtype=shared.dtype)
            yield start, jax.block_until_ready(program.call(jobs)[0])

    for start, values in in_lanes(chosen.lanes, chunks, range(0, count, program.slots)):
        prices[start : start + program.slots] = np.asarray(values)[: count - start].reshape(
            -1, *options.shape
        )
    return prices


def _price(job: tuple[SteinStein, Contracts, Method, Quadrature]) -> Array:
    model, options, method, quadrature = job
    return price(model, *options, method, quadrature)


def _stacked(models: SteinStein) -> tuple[int, list[np.ndarray]]:
    rows = [np.asarray(leaf.value, float) for leaf in leaves(models)]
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
