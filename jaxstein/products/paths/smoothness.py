"""Refusing the derivatives that a user's payoff does not have along a path."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from jaxstein.base.messages import Refusal

_STEPS = {
    **{
        "gt": "the comparison >",
        "ge": "the comparison >=",
        "lt": "the comparison <",
        "le": "the comparison <=",
    },
    **{name: name for name in ("sign", "floor", "ceil", "round", "rem", "argmax", "argmin")},
}
_KINKS = {
    **dict.fromkeys(("max", "min", "clamp"), "maximum, minimum or clip"),
    **dict.fromkeys(("reduce_max", "reduce_min", "cummax", "cummin"), "max or min"),
    **{name: name for name in ("abs", "sort", "top_k")},
}
_STEP = (
    "payoff has a step, in {}, so its derivative along each path would be wrong. Use a contract, such as Barrier. "
    "Or write a kink with jnp.maximum, smooth the step with jax.nn.sigmoid, or take differences with one key"
)
_KINK = (
    "payoff has a kink, in {}, so its second derivative along each path would be wrong. Use a contract, such as Asian. "
    "Or smooth the kink with jax.nn.softplus, or take differences of the first derivative with one key"
)
# The order of the first derivative that is wrong, and why.
Fault = tuple[int, str]


def guarded(payoff: Callable[[Any], Any], paths: Any) -> Any:
    """`payoff(paths)`. It raises if a derivative is taken in anything that reaches a step, or a second one a kink."""
    traced, results = jax.make_jaxpr(payoff, return_shape=True)(paths)
    jaxpr, inputs = traced.jaxpr, [*traced.consts, *jax.tree.leaves(paths)]
    faults = _faults(jaxpr)
    inputs = [
        _guard(*faults[name])(value)
        if name in faults and jnp.issubdtype(jnp.result_type(value), jnp.floating)
        else value
        for name, value in zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True)
    ]
    count = len(jaxpr.constvars)
    return jax.tree.unflatten(
        jax.tree.structure(results), jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])
    )


def _faults(jaxpr: Any) -> dict[Any, Fault]:
    """For each variable that leads to a step or a kink, the worst."""
    found: dict[Any, Fault] = {}
    for equation in reversed(jaxpr.eqns):
        if equation.primitive.name == "stop_gradient":
            continue
        later = [found[result] for result in equation.outvars if result in found]
        for operand, own in zip(equation.invars, _own_faults(equation), strict=True):
            if not isinstance(operand, Literal) and (
                faults := [*later, *own, *filter(None, [found.get(operand)])]
            ):
                found[operand] = min(faults)
    return found


def _own_faults(equation: Any) -> list[list[Fault]]:
    """For each operand."""
    name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
    if name.startswith("custom_"):
        # Its maker answers for its derivative.
        is_relu = any(
            "relu" in str(each.debug_info.func_name) or "hard_" in str(each.debug_info.func_name)
            for each in inner
        )
        faults = [(2, _KINK.format("relu"))] * is_relu
    elif name in ("jit", "pjit"):
        own = _faults(inner[0])
        return [[own[operand]] if operand in own else [] for operand in inner[0].invars]
    elif name == "convert_element_type" and not jnp.issubdtype(equation.params["new_dtype"], jnp.inexact):
        faults = [(1, _STEP.format("a conversion to whole numbers"))]
    else:
        faults = [fault for each in inner for fault in _faults(each).values()]
        faults += [
            (order, text.format(names[name]))
            for order, text, names in ((1, _STEP, _STEPS), (2, _KINK, _KINKS))
            if name in names
        ]
    return [faults] * len(equation.invars)


def _guard(order: int, message: str) -> Callable[[Array], Array]:
    @jax.custom_jvp
    def same(value: Array) -> Array:
        return value

    @same.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if order == 1:
            raise Refusal(message)
        return _guard(order - 1, message)(*primals), tangents[0]

    return same
