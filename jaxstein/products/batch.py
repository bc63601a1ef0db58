"""Prices for more parameter sets than fit in memory at once."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, precision
from jaxstein.base.grouping import Rows
from jaxstein.base.messages import Refusal
from jaxstein.base.parametrised import check_parameters, leaves
from jaxstein.engine.contracts import contracts
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE, check_settings
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.rows import LaidOut, RowPricer
from jaxstein.engine.smile import PRICES
from jaxstein.model.padding import pad_model
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.runtime.devices import machine_for_batch, rows_needed
from jaxstein.runtime.identity import identity_of, keyed_on, users_parts
from jaxstein.runtime.resident import Flat
from jaxstein.runtime.threads import in_threads
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method

# A thread takes this many sheets' worth of parameter sets at a time, so that few sheets are part empty.
_SHEETS_TOGETHER = 8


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
        A NumPy array with an axis of sets before the contracts' shape.

    Raises:
        ValueError: naming an invalid argument.
    """
    check_parameters(models)
    check_settings(method, quadrature)
    options = contracts(strike, maturity, forward, discount, is_call)
    count, stacked = _stacked(pad_model(models))
    prices = np.empty((count, *options.shape), precision().dtype)
    if prices.size == 0:
        return prices
    example = jax.tree.unflatten(jax.tree.structure(pad_model(models)), [leaf[0] for leaf in stacked])
    check_model(example)
    machine, options = machine_for_batch(devices, memory, count), options.on_host()
    maturity, log_strike = np.broadcast_arrays(options.safe_maturity, options.log_strike)
    machine, pricer = machine.for_rows(count * rows_needed(maturity)), (method, quadrature)
    with keyed_on(identity_of(users_parts((example, pricer)))):
        row_pricer = RowPricer(PRICES, example, pricer, machine, one_model=False)
    # Results have all of the contracts' axes, even those that only the discount or the side has.
    shape = (1,) * (len(options.shape) - maturity.ndim) + maturity.shape
    rows_each = Rows.of(maturity.ravel(), row_pricer.width).count
    together = min(count, math.ceil(_SHEETS_TOGETHER * row_pricer.height / rows_each))

    @functools.cache
    def layout(sets: int) -> list[LaidOut]:
        rows = Rows.of(
            np.tile(maturity.ravel(), sets), row_pricer.width, np.repeat(np.arange(sets), maturity.size)
        )
        return list(row_pricer.lay_out(np.tile(log_strike.ravel(), sets), rows.sheets(row_pricer.height)))

    def normalised(numbers: np.ndarray) -> np.ndarray:
        sheets, own_shape = layout(len(numbers)), (len(numbers), *shape)
        if machine.on_cpu or len(machine.devices) > 1:
            return row_pricer(pricer, numbers, own_shape, sheets).price
        gathered = row_pricer.on_device(pricer, numbers, Flat(own_shape, machine), sheets)
        return jax.device_get(gathered.price)[: math.prod(own_shape)].reshape(own_shape)

    def chunks(starts: Iterator[int]) -> Iterator[tuple[slice, Array]]:
        for start in starts:
            sets = slice(start, min(start + together, count))
            size = sets.stop - start
            numbers = np.concatenate(
                [leaf[sets].reshape(size, -1) for leaf in stacked], axis=1, dtype=prices.dtype
            )
            yield sets, options.quoted(normalised(numbers))  # type: ignore[arg-type]

    threads = machine.threads(count, row_pricer.program.memory)
    for sets, values in in_threads(threads, chunks, range(0, count, together)):
        prices[sets] = values
    return prices


def _stacked(models: SteinStein) -> tuple[int, list[np.ndarray]]:
    rows = [np.asarray(leaf.value, float) for leaf in leaves(models)]
    shared = [row.ndim in (0, leaf.spec.ndim) for row, leaf in zip(rows, leaves(models), strict=True)]
    counts = {len(row) for row, one in zip(rows, shared, strict=True) if not one}
    if len(counts) != 1:
        raise Refusal(
            f"models must stack its parameters along a first axis of one length, got {sorted(counts)}"
        )
    count = counts.pop()
    return count, [
        np.broadcast_to(row, (count, *row.shape)) if one else row
        for row, one in zip(rows, shared, strict=True)
    ]
