"""From a product to a public function, which runs ready programs when it can, and is pure JAX when it must."""

import functools
import inspect
import math
import typing
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from jaxstein.base.arrays import Arguments, Result, lenient
from jaxstein.base.double import in_double
from jaxstein.base.grouping import grouped, per_row, row_keys, shape_of
from jaxstein.base.mapping import bounded_under_vmap
from jaxstein.engine.blocks import in_direct_call
from jaxstein.engine.pricer import Pricer
from jaxstein.engine.product import Product, Valued
from jaxstein.model.padding import pad_model, unpad_like
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.runtime.devices import machine_for_call, to_device
from jaxstein.runtime.identity import current_identity, never_stale
from jaxstein.transform.legendre.reach import larger_method

# A row costs as much as this many times the contracts that a direct call puts in it.
_ROW_COST = 3
# Of `Product.row_bytes`, under a caller's `vmap`. The memory that is really taken is a tenth of that or less.
_MAPPED_BYTES_ON_CPU, _MAPPED_BYTES = 2**31, 2**34

_ERROR_DOC = """An estimate of the absolute error of `{name}`, from computing it again at twice the resolution.

Args:
    {arguments}: as for `{name}`.

Returns:
    Errors in the shape and the units of its result; NaN where that is NaN.

Raises:
    ValueError: naming an invalid argument. Under a trace that element is NaN instead.
"""


class Pricing(NamedTuple, Generic[Result]):
    """What to evaluate. The terms are `Contracts`, or another named tuple with its `shared` and `sanitised`."""

    product: Product
    model: SteinStein
    terms: Any
    pricer: Pricer


def evaluated(describe: Callable[Arguments, Pricing[Result]]) -> Callable[Arguments, Result]:
    """Turns a function that checks its arguments and says what to evaluate into one that evaluates it."""

    @functools.wraps(describe)
    def function(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return evaluate(*describe(*args, **kwargs))

    signature = inspect.signature(describe)
    [result] = typing.get_args(signature.return_annotation)
    function.__annotations__ = describe.__annotations__ | {"return": result}
    vars(function)["__signature__"] = signature.replace(return_annotation=result)
    return function


def error_of(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The estimate of the error of an `evaluated` function, whose name gains "_error"."""

    @functools.wraps(function)
    def error(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        product, *rest = inspect.unwrap(function)(*args, **kwargs)
        return evaluate(product.error, *rest)

    error.__name__ = error.__qualname__ = f"{function.__name__}_error"
    error.__doc__ = _ERROR_DOC.format(
        name=function.__name__, arguments=", ".join(inspect.signature(function).parameters)
    )
    return error


@never_stale
def evaluate(product: Product, model: SteinStein, terms: Any, pricer: Pricer) -> Any:
    """The product's results, each with the terms' axes first."""
    check_model(model)
    pricer.check()
    start = getattr(terms, "start", None)
    if model.overlay is not None:
        product = product.with_overlay(len(model.overlay.levels) ** (1 if start is None else 2))
    if 0 not in shape_of(terms) and (machine := machine_for_call((model, terms, pricer))):
        padded = pad_model(model)
        value, noise = in_direct_call(product, padded, jax.tree.map(np.asarray, terms), pricer, machine)
        if padded is not model:
            value = jax.tree.map(
                lambda part: unpad_like(part, model) if _is_model(part) else part, value, is_leaf=_is_model
            )
        value = to_device(value, machine)
    else:
        value, noise = grouped(
            lambda terms: _bounded(product, model, terms, pricer), terms, _ROW_COST * product.width
        )
    period = 0.0 if start is None else start, terms.maturity
    if larger := larger_method(value, model, pricer.method, *period, product.projects_curve):
        return evaluate(product, model, terms, pricer._replace(method=larger))
    pricer.method.raise_on_nan(noise)
    return value


def _is_model(part: Any) -> bool:
    return isinstance(part, SteinStein)


@functools.partial(jax.jit, static_argnums=0)
def _bounded(product: Product, model: SteinStein, terms: Any, pricer: Pricer) -> Valued:
    """A user's part may close over traced values, and so cannot be taken in pieces."""
    if current_identity():
        return _on_rows(product, model, terms, pricer)
    arrays, structure = jax.tree.flatten((model, terms, pricer))
    size = (
        row_keys(terms).size * product.row_bytes(pricer, 0)
        + math.prod(shape_of(terms)) * product.contract_bytes
    )
    limit = _MAPPED_BYTES_ON_CPU if jax.default_backend() == "cpu" else _MAPPED_BYTES
    return bounded_under_vmap(
        lambda *arrays: _on_rows(product, *jax.tree.unflatten(structure, arrays)), size, limit
    )(*arrays)


@functools.partial(jax.jit, static_argnums=0)
@lenient
def _on_rows(product: Product, model: SteinStein, terms: Any, pricer: Pricer) -> Valued:
    def on_rows(model: SteinStein, terms: Any, pricer: Pricer) -> Valued:
        return per_row(
            lambda row: product.masked(model, row, pricer),
            terms,
            functools.partial(product.row_bytes, pricer),
        )

    return in_double(on_rows)(model, terms, pricer)
