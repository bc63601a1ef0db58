"""Double precision inside a program that JAX computes in single.

`jax.enable_x64` alone would not do: derivatives, maps and lowering all happen later, and outside it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxstein.base.arrays import Result, is_traced, lenient, precision

_PLATFORMS_WITH_DOUBLES = "cpu", "gpu"


def in_double(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function of pytrees, which computes in double precision and rounds its results. So do its derivatives."""

    @functools.wraps(function)
    def rounding(*arguments: Any) -> Result:
        if precision().bits == 64 or jax.default_backend() not in _PLATFORMS_WITH_DOUBLES:
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        return _call(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), *leaves)

    return rounding


class _Body:
    """What was traced in double precision, from arrays of any precision to a list."""

    def __init__(self, function: Callable[..., Any], operands: Sequence[Any]) -> None:
        types = [_widened(jax.typeof(operand)) for operand in operands]
        with jax.enable_x64(True):
            traced, results = jax.make_jaxpr(lenient(function), return_shape=True)(*types)
        self.jaxpr, self.structure = traced.jaxpr, jax.tree.structure(results)
        # What it closes over must be an operand, if that is traced.
        self.closed_over = [each for each in traced.consts if is_traced(each)]
        self.constants = [None if is_traced(each) else each for each in traced.consts]
        self.dtypes = [each.dtype for each in (*self.closed_over, *types)]

    def __call__(self, *operands: Any) -> list[Array]:
        given = (
            x if x.dtype == dtype else lax.convert_element_type(x, dtype)
            for x, dtype in zip(operands, self.dtypes, strict=True)
        )
        constants = [next(given) if each is None else each for each in self.constants]
        return jax.core.eval_jaxpr(self.jaxpr, constants, *given)

    @property
    def result_types(self) -> list[Any]:
        with jax.enable_x64(False):
            types: list[Any] = [each.aval for each in self.jaxpr.outvars]
            return [
                each.update(dtype=jax.dtypes.canonicalize_dtype(each.dtype), weak_type=False)
                for each in types
            ]

    def rounded(self, *operands: Array) -> list[Array]:
        return [
            lax.convert_element_type(x, own.dtype)
            for x, own in zip(self(*operands), self.result_types, strict=True)
        ]


def _widened(kind: Any) -> Any:
    return (
        kind.update(dtype=np.promote_types(kind.dtype, np.float64), weak_type=False)
        if _is_inexact(kind)
        else kind
    )


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _call(function: Callable[..., Any], *operands: Any) -> Any:
    body = _Body(function, operands := tuple(map(jnp.asarray, operands)))
    closed_over, body.closed_over = body.closed_over, []
    return jax.tree.unflatten(body.structure, _IN_DOUBLE.bind(*closed_over, *operands, body=body))


def _of_some(body: _Body, operands: Sequence[Any], places: list[int]) -> Callable[..., list[Array]]:
    """From the operands at these places to the results that have derivatives."""

    def function(*changed: Array) -> list[Array]:
        given = dict(enumerate(operands)) | dict(zip(places, changed, strict=True))
        return list(filter(_is_inexact, body(*given.values())))

    return function


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], body: _Body) -> tuple[Any, Any]:
    moving, count = (
        [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)],
        len(operands),
    )

    def along(*given: Array) -> list[Array]:
        return jax.jvp(
            _of_some(body, given[:count], moving), [given[k] for k in moving], list(given[count:])
        )[1]

    results, slopes = (
        _IN_DOUBLE.bind(*operands, body=body),
        iter(_call(along, *operands, *(tangents[k] for k in moving))),
    )
    return results, [
        next(slopes) if _is_inexact(x) else ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results
    ]


def _transposed(cotangents: Sequence[Any], *operands: Any, body: _Body) -> list[Any]:
    linear, count = (
        [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)],
        len(operands),
    )

    def back(*given: Array) -> tuple[Array, ...]:
        return jax.vjp(_of_some(body, given[:count], linear), *(given[k] for k in linear))[1](
            list(given[count:])
        )

    at_zero = [ad.instantiate_zeros(ad.Zero(x.aval)) if k in linear else x for k, x in enumerate(operands)]
    found = dict(zip(linear, _call(back, *at_zero, *map(ad.instantiate_zeros, cotangents)), strict=True))
    return list(map(found.get, range(count)))


def _batched(operands: Sequence[Array], axes: Sequence[Any], body: _Body) -> tuple[Any, Any]:
    results = _call(jax.vmap(lambda *given: body(*given), tuple(axes)), *operands)
    return results, [0] * len(results)


def _eagerly(*operands: Array, body: _Body) -> list[Array]:
    with jax.enable_x64(True):
        return body.rounded(*operands)


def _lowered(context: Any, *operands: Any, body: _Body) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(body.rounded)(context, *operands)


_IN_DOUBLE = Primitive("jaxstein_in_double")
_IN_DOUBLE.multiple_results = True
_IN_DOUBLE.def_impl(_eagerly)
_IN_DOUBLE.def_abstract_eval(lambda *_, body: body.result_types)
ad.primitive_jvps[_IN_DOUBLE] = _jvp
ad.primitive_transposes[_IN_DOUBLE] = _transposed
batching.primitive_batchers[_IN_DOUBLE] = _batched
mlir.register_lowering(_IN_DOUBLE, _lowered)
