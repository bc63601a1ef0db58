"""The joint Fourier-Laplace transform of the log-price and the integrated variance."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import Numeric, as_array, lenient
from jaxstein.base.double import in_double
from jaxstein.base.grouping import grouped, per_row
from jaxstein.base.ranges import FINITE, NON_NEGATIVE, Range
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.runtime.identity import never_stale
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.legendre.reach import larger_method
from jaxstein.transform.method import Method, bounded_exp, check_method, full_log_transform

REAL_PARTS = {"u": Range(0.0, 1.0), "w": Range(high=0.0)}
# Building the operators of one maturity costs as much as this many nodes.
_NODES_PER_MATURITY = 16


class _Nodes(NamedTuple):
    u: Array
    w: Array
    maturity: Array

    @property
    def shared(self) -> tuple[str, ...]:
        return ("maturity",)


def transform(
    model: SteinStein, u: Numeric, w: Numeric, maturity: Numeric, method: Method = DEFAULT_METHOD
) -> Array:
    """ξ = E exp(u·log(S_T/S₀) + w·∫₀ᵀ X² dt), the joint Fourier-Laplace transform. Spikes add V to X².

    Args:
        model: one parameter set.
        u: complex, with 0 ≤ Re u ≤ 1.
        w: complex, with Re w ≤ 0.
        maturity: T in years, at least 0.
        method: the formula.

    Returns:
        A complex array with the broadcast shape of `u`, `w` and `maturity`.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return on_nodes(bounded_exp, model, u, w, maturity, method)


@never_stale
def on_nodes(
    finish: Callable[[Array], Array],
    model: SteinStein,
    u: Numeric,
    w: Numeric,
    maturity: Numeric,
    method: Method,
) -> Array:
    """`finish(log ξ)`, with the arguments checked and broadcast."""
    check_model(model)
    check_method(method)
    nodes = _Nodes(_node("u", u), _node("w", w), NON_NEGATIVE.checked("maturity", maturity))
    values = grouped(functools.partial(_on_nodes, finish, model, method), nodes, _NODES_PER_MATURITY)
    if larger := larger_method(values, model, method, 0.0, nodes.maturity, projects_curve=False):
        return on_nodes(finish, model, u, w, maturity, larger)
    method.raise_on_nan(values)
    return values


def _node(name: str, value: Numeric) -> Array:
    node = as_array(name, value, complex)
    REAL_PARTS[name].check(f"the real part of {name}", node.real)
    FINITE.check(f"the imaginary part of {name}", node.imag)
    return node


@functools.partial(jax.jit, static_argnums=0)
@lenient
def _on_nodes(finish: Callable[[Array], Array], model: SteinStein, method: Method, nodes: _Nodes) -> Array:
    return in_double(functools.partial(_on_rows, finish))(model, method, nodes)


def _on_rows(finish: Callable[[Array], Array], model: SteinStein, method: Method, nodes: _Nodes) -> Array:
    model, model_valid = model.sanitised()

    def on_row(row: _Nodes) -> Array:
        maturity, valid = NON_NEGATIVE.sanitise(row.maturity)
        valid &= (
            REAL_PARTS["u"].contains(row.u.real)
            & REAL_PARTS["w"].contains(row.w.real)
            & jnp.isfinite(row.u + row.w)
        )
        u, w = (jnp.where(valid, z, 0.0) for z in (row.u, row.w))
        logarithm = full_log_transform(method, model, jnp.where(maturity > 0, maturity, 1.0), u, w)
        return jnp.where(model_valid & valid, finish(jnp.where(maturity > 0, logarithm, 0.0)), jnp.nan)

    return per_row(on_row, nodes, method.working_bytes)
