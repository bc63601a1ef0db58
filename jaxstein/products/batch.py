"""Prices for more parameter sets than fit in memory at once."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, precision
from jaxstein.base.grouping import shape_of
from jaxstein.base.parametrised import check_parameters
from jaxstein.engine.blocks import Blocks
from jaxstein.engine.contracts import contracts
from jaxstein.engine.evaluation import Pricing, evaluate
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer
from jaxstein.model.kernel import ConvolutionKernel
from jaxstein.model.padding import pad_model
from jaxstein.model.stacking import fully_stacked, taken
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.products.european import IMPLIED_VOL, PRICE
from jaxstein.runtime.devices import machine_for_batch
from jaxstein.runtime.identity import never_stale
from jaxstein.runtime.threads import in_threads
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method


def price_batch(
    models: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = None,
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
    options = contracts(strike, maturity, forward, discount, is_call)
    return _in_chunks(Pricing(PRICE, models, options, Pricer(method, quadrature)), memory, devices)


def implied_vol_batch(
    models: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = None,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
    *,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
) -> np.ndarray:
    """`implied_vol` for more parameter sets than fit in memory at once. It cannot be traced.

    Use it rather than `black_implied_vol` of `price_batch`, which would turn the noise in tiny prices into volatilities.

    Args:
        models, strike, maturity, forward, method, quadrature, memory, devices: as for `price_batch`.

    Returns:
        A NumPy array with an axis of sets before the contracts' shape; NaN wherever `implied_vol` gives NaN.

    Raises:
        ValueError: naming an invalid argument.
    """
    return _in_chunks(
        Pricing(IMPLIED_VOL, models, contracts(strike, maturity, forward), Pricer(method, quadrature)),
        memory,
        devices,
    )


def _in_chunks(pricing: Pricing[Array], memory: float | None, devices: Sequence[Any] | None) -> np.ndarray:
    product, models, terms, pricer = pricing
    check_parameters(models)
    pricer.check()
    count, models = fully_stacked(pad_model(models))
    results = np.empty((count, *shape_of(terms)), precision().dtype)
    if results.size == 0:
        return results
    example, stacked = taken(models, 0), jax.tree.leaves(models)
    check_model(example)
    if example.overlay is not None:
        product = product.with_overlay(len(example.overlay.levels))
    machine = machine_for_batch(devices, memory, count)
    blocks = never_stale(Blocks)(product, example, terms, pricer, machine, count)
    cells = blocks.cells(jax.tree.map(np.asarray, terms))

    def chunk(start: int) -> tuple[np.ndarray, np.ndarray]:
        sets = np.minimum(np.arange(start, start + blocks.sets), count - 1)
        numbers = np.concatenate(
            [leaf[sets].reshape(len(sets), -1) for leaf in stacked], axis=1, dtype=results.dtype
        )
        return sets, jax.device_get(blocks(numbers, cells, pricer).value)

    for sets, values in in_threads(
        machine.threads(count, blocks.program.memory), chunk, range(0, count, blocks.sets)
    ):
        results[sets] = values
    if not isinstance(example.kernel, ConvolutionKernel):
        # A direct call takes as many modes as the set's mean reversion needs.
        for index in np.flatnonzero(np.isnan(results.reshape(count, -1)).any(axis=1)):
            results[index] = evaluate(product, taken(models, index), terms, pricer)
    return results
