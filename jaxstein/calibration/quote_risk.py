"""The derivative of a value in each quote, through the fit: one linear solve at the optimum."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import is_traced, lenient, precision
from jaxstein.base.messages import Refusal, warn
from jaxstein.base.module import with_fields
from jaxstein.base.packing import Packing, packed
from jaxstein.calibration.fit import Fit
from jaxstein.calibration.overlay.hedge import hedge
from jaxstein.calibration.parameters import free_mask, natural_size, pack
from jaxstein.calibration.problem import Problem, framed, in_rows, split_targets
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.target import MarketTarget
from jaxstein.engine.pricer import Pricer
from jaxstein.model.stein_stein import SteinStein
from jaxstein.runtime.devices import machine_for_batch
from jaxstein.runtime.identity import identity_of, keyed_on, users_parts
from jaxstein.runtime.programs import Task, compile_task

# Of each parameter's natural size: the step of the differences.
_STEP = 1e-5
# Curvature below this share of a parameter's own is rounding.
_FLAT = 1e-11
# The loss may differ by this share from the fit's. A Gauss-Newton step may promise the second.
_SAME_LOSS, _SETTLED = 1e-5, 0.02


def quote_risk(
    value: Callable[[SteinStein], Any],
    fit: Fit,
    surface: Surface,
    target: MarketTarget | None = None,
    **options: Any,
) -> Any:
    """How a value moves with each quote's volatility, if the model is fitted again. It cannot be traced.

    The fit's targets, prior, penalties and bounds take part. A parameter on a bound stays there. An overlay follows the quotes
    too, if the fit has one.

    Args:
        value: from a model to a number or an array. JAX must be able to differentiate it.
        fit: a converged one.
        surface: the quotes that it was fitted to.
        target: one of `fit.targets`, such as its `VixOptions`, for the risk to that one's quotes instead.
        options: the keyword arguments of `calibrate`. A fit knows its own, unless it has passed through a JAX transformation.

    Returns:
        The derivatives, per unit of volatility, with the value's axes before the surface's. Padding gets zero.
        For a `target` they are shaped like it, as in `risk.implied_vol` and `risk.future`.

    Raises:
        ValueError: if the fit has not converged, or has another loss on these quotes and settings.
    """
    if not isinstance(fit, Fit) or is_traced((fit, surface)):
        raise Refusal("quote_risk needs a concrete Fit: call it outside jit, vmap and grad")
    if not fit.converged:
        raise Refusal(f"quote_risk needs a fit that has converged, but {fit.reason}")
    targets = options.pop("targets", fit.targets or ())
    settings = dataclasses.replace(fit.settings or FitSettings(), **options)
    model = jax.tree.map(np.asarray, fit.model)
    slopes = jax.jacrev(lambda model: jnp.asarray(value(model)))(model)
    return through_the_fit(slopes, model, surface, settings, targets, float(fit.loss), target)


def through_the_fit(
    slopes: SteinStein,
    model: SteinStein,
    surface: Surface,
    settings: FitSettings,
    targets: Sequence[Any],
    loss: float,
    target: MarketTarget | None = None,
) -> Any:
    """From a value's slopes in the parameters, which have the value's axes first."""
    if precision().bits < 64:
        raise Refusal(
            'the risk to quotes needs float64: call jax.config.update("jax_enable_x64", True) first'
        )
    if target is not None and not (
        isinstance(target, MarketTarget) and any(_is_same(target, each) for each in targets)
    ):
        raise Refusal("target must be one of the fit's targets, other than Tails")
    if model.overlay is not None:
        shape = np.shape(slopes.nu)
        of_values = [jax.tree.map(operator.itemgetter(index), slopes) for index in np.ndindex(shape)]
        hedges = [hedge(each, model, surface, settings.pricer) for each in of_values]
        vegas, rest = jax.tree.map(lambda *parts: np.reshape(parts, shape + np.shape(parts[0])), *hedges)
        beneath = through_the_fit(
            rest, with_fields(model, overlay=None), surface, settings, targets, loss, target
        )
        return vegas + beneath if target is None else beneath
    problem = framed(model, dataclasses.replace(settings, optimizer=None), targets, is_padded=True)
    raw, rows = in_rows(surface, split_targets(targets, settings.pricer)[0])
    kind, numbers, point = (
        Packing.of((problem, raw)),
        packed((problem, raw)),
        np.asarray(pack(problem.start, problem.free)),
    )
    with keyed_on(identity_of(users_parts((problem, settings.pricer)))):
        curvature, in_quotes = (
            compile_task(
                Task(work, (kind,), settings.pricer, (numbers.shape, point.shape), title),
                machine_for_batch(None, None, 1),
            )
            for work, title in ((_curvature, "the risk to quotes"), (_slopes_in_quotes, None))
        )
    found, gradient, normal, hessian = jax.device_get(curvature.call(settings.pricer, numbers, point))
    if not abs(2 * found - loss) <= _SAME_LOSS * loss + 1e-14:
        raise Refusal(
            f"the fit's loss is {loss:.6g}, but {2 * found:.6g} here: give the quotes and the settings that it was fitted with"
        )
    moves = (point > problem.lower) & (point < problem.upper)
    inverse, is_minimum = _inverse(hessian[moves][:, moves], normal[moves][:, moves])
    if not is_minimum or gradient[moves] @ inverse @ gradient[moves] / 2 > _SETTLED * found + 1e-14:
        warn("the fit is not quite at a minimum, so the risk to its quotes is approximate")

    value_shape = np.shape(slopes.nu)
    free = [
        leaf
        for leaf, is_free in zip(jax.tree.leaves(slopes), free_mask(model, settings.fixed), strict=True)
        if is_free
    ]
    in_point = np.zeros((np.size(slopes.nu), len(point)))
    in_point[:, problem.is_real] = np.concatenate(
        [np.reshape(leaf, (len(in_point), -1)) for leaf in free], axis=1
    )

    def of_surface(point: np.ndarray) -> np.ndarray:
        found = np.zeros(math.prod(surface.shape))
        found[rows.source[rows.is_filled]] = np.asarray(in_quotes.call(settings.pricer, numbers, point))[
            rows.is_filled
        ]
        return found.reshape(surface.shape)

    slopes_of_loss = of_surface if target is None else _slopes_in_target(target, problem, settings.pricer)

    def risk_of(slope: np.ndarray) -> Any:
        direction = np.zeros(len(point))
        direction[moves] = inverse @ slope[moves]
        step = _STEP / max(np.max(np.abs(direction) / np.maximum(np.abs(point), 0.1)), 1e-300)
        before, after = (jax.device_get(slopes_of_loss(point + shift * direction)) for shift in (-step, step))
        return jax.tree.map(lambda x, y: (x - y) / (2 * step), before, after)

    return jax.tree.map(lambda *each: np.reshape(each, value_shape + each[0].shape), *map(risk_of, in_point))


def _is_same(target: MarketTarget, other: Any) -> bool:
    return type(target) is type(other) and np.array_equal(packed(target), packed(other), equal_nan=True)


def _slopes_in_target(target: MarketTarget, problem: Problem, pricer: Pricer) -> Callable[[np.ndarray], Any]:
    """Of the loss, at a point. The maturities stay."""

    def loss(moved: MarketTarget, point: Array) -> Array:
        posed = with_fields(moved, maturity=vars(target)["maturity"]).posed(is_padded=False)
        return sum(
            (jnp.sum(each.residuals(problem.model(point), pricer) ** 2) / 2 for each in posed), jnp.zeros(())
        )

    return functools.partial(jax.jit(lenient(jax.grad(loss))), target)


def _inverse(hessian: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, bool]:
    """Of the Hessian, or of JᵀJ if that is not convex. A direction that the quotes do not see stays where it is."""
    unit = 1 / np.sqrt(np.maximum(np.diag(normal), 1e-300))
    for matrix in (hessian + hessian.T) / 2, normal:
        values, vectors = np.linalg.eigh(matrix * np.outer(unit, unit))
        if values.min(initial=0.0) > -_FLAT:
            break
    vectors = unit[:, None] * vectors[:, values > _FLAT]
    return vectors / values[values > _FLAT] @ vectors.T, matrix is not normal


def _curvature(kind: Packing, pricer: Pricer, numbers: Array, point: Array) -> tuple[Array, ...]:
    """The loss, its gradient, JᵀJ and the Hessian. What JᵀJ lacks comes from differences of the Jacobian."""
    problem, raw = kind.unpack(numbers)
    problem = problem.on(raw).sanitised()[0]
    steps = _STEP * natural_size(point)
    steps = jnp.where(point + steps > problem.upper, -steps, steps)

    def at(first: Array, move: Array) -> tuple[Array, Array]:
        """Jᵀr, with the residuals of the point itself."""
        residuals, back = jax.vjp(functools.partial(problem.residuals, pricer=pricer), point + move)
        first = jnp.where(jnp.any(move != 0), first, residuals)
        return first, back(first)[0]

    blank = jnp.zeros_like(jax.eval_shape(lambda: problem.residuals(point, pricer)))
    found = lax.scan(at, blank, jnp.concatenate([jnp.zeros((1, len(point))), jnp.diag(steps)]))[1]
    here = problem.measure(point, pricer)
    return here.loss, here.gradient, here.curvature, here.curvature + (found[1:] - found[0]) / steps[:, None]


def _slopes_in_quotes(kind: Packing, pricer: Pricer, numbers: Array, point: Array) -> Array:
    """Of the loss."""
    problem, raw = kind.unpack(numbers)

    def loss(implied_vol: Array) -> Array:
        quotes = problem.on(raw._replace(quoted=raw.quoted._replace(implied_vol=implied_vol))).quotes
        return jnp.sum(quotes.residuals(problem.model(point), pricer) ** 2) / 2

    return jax.grad(loss)(raw.quoted.implied_vol)
