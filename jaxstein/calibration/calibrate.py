"""Least squares in implied volatility, differentiable through its optimum."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxstein.base.arrays import Numeric, dot, lenient, precision
from jaxstein.base.compiler import jit_with_wide_vectors
from jaxstein.base.linalg import inverse
from jaxstein.calibration import loop
from jaxstein.calibration.fit import Fit, Status, warn_of_precision
from jaxstein.calibration.layout import by_maturity
from jaxstein.calibration.parameters import Bounds
from jaxstein.calibration.prior import DEFAULT_PRIOR_WEIGHT
from jaxstein.calibration.problem import Options, Problem, pose
from jaxstein.calibration.surface import Surface
from jaxstein.fourier.determinant import DEFAULT_METHOD
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein
from jaxstein.pricing.european import DEFAULT_QUADRATURE
from jaxstein.pricing.quadrature import Quadrature


def calibrate(
    model: SteinStein,
    surface: Surface,
    fixed: Collection[str] = (),
    optimizer: optax.GradientTransformation | None = None,
    *,
    bounds: Bounds | None = None,
    roughness: Numeric = 0.0,
    max_iterations: int | None = None,
    tolerance: Numeric = 1e-8,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
    robust: Numeric | None = None,
    prior: SteinStein | None = None,
    prior_weight: Numeric = DEFAULT_PRIOR_WEIGHT,
) -> Fit:
    """Fit a model to a surface by least squares in implied volatility.

    Args:
        model: the start, such as `initial_model(surface)`.
        surface: the quotes.
        fixed: the names of parameters to keep, or "kernel", "curve" or "jumps" for a whole part.
        optimizer: an optax optimiser that needs only the loss and its derivatives; `gauss_newton()` by
            default. Reuse the object to reuse the compilation.
        bounds: (low, high) by parameter name; None keeps the default. The start is moved inside them.
        roughness: the weight of the curve's roughness, against the weighted mean squared error.
        max_iterations: 200 by default for Gauss-Newton, 2,000 for other optimisers.
        tolerance: stop when a Gauss-Newton step promises less than this share of the loss.
        method, quadrature: as for `price`.
        robust: a decimal volatility, such as 0.005. Errors well above it count ever less, so that a stale
            quote cannot bend the fit. None for least squares.
        prior: a model with the same parts, such as yesterday's, to pull the free parameters towards.
        prior_weight: the weight of Σ((parameter − prior)/max(|prior|, 0.1))², against the weighted mean
            squared error.

    Returns:
        A `Fit`. Check its `converged`: a fit that fails does not raise.

    Raises:
        ValueError: naming an invalid argument. Under a trace the status is `Status.INVALID` instead.
    """
    options = Options(
        fixed,
        optimizer,
        bounds,
        roughness,
        max_iterations,
        tolerance,
        method,
        quadrature,
        robust,
        prior,
        prior_weight,
    )
    problem = pose(model, surface, options)
    fit = _calibrate(problem.replace(surface=by_maturity(surface)))
    warn_of_precision([fit])
    return fit


@jit_with_wide_vectors
@lenient
def _calibrate(problem: Problem) -> Fit:
    problem, valid = problem.sanitised()
    return loop.result(problem, _solve(problem, valid))


@jax.custom_jvp
def _solve(problem: Problem, valid: Array) -> loop.State:
    return lax.while_loop(
        lambda state: state.status == Status.RUNNING.value,
        lambda state: loop.iterate(problem, state),
        loop.begin(problem, valid),
    )


@_solve.defjvp
@lenient
def _solve_jvp(
    primals: tuple[Problem, Array], tangents: tuple[Problem, Array]
) -> tuple[loop.State, loop.State]:
    """The implicit function theorem: the gradient stays zero, and a parameter on a bound moves with it."""
    (problem, valid), d_problem = primals, tangents[0]
    state = _solve(problem, valid)
    point = state.best.point

    def conditions(point: Array, problem: Problem) -> tuple[Array, Array, Array]:
        residuals, pull_back, errors = jax.vjp(problem.residuals, point, has_aux=True)
        return pull_back(residuals)[0], residuals, errors.rmse

    # The full Hessian: JᵀJ alone would be wrong wherever the residuals are not zero.
    slopes, residual_slopes, rmse_slopes = jax.jacfwd(conditions)(point, problem)
    d_gradient, d_residuals, d_rmse = jax.jvp(lambda data: conditions(point, data), (problem,), (d_problem,))[
        1
    ]
    bound = loop.on_bound(problem, point) | ~valid
    d_bound = jnp.where(point <= problem.lower, d_problem.lower, d_problem.upper)
    # The ridge keeps a parameter that the quotes do not determine from making the rest NaN.
    ridge = 10 * precision().eps * lax.stop_gradient(jnp.max(jnp.abs(slopes))) + precision().tiny ** 0.5
    system = jnp.where(bound[:, None], jnp.eye(len(point)), slopes + ridge * jnp.eye(len(point)))
    d_point = dot(inverse(system), jnp.where(bound, d_bound, -d_gradient))

    d_state = jax.tree.map(_zero_tangent, state)
    return state, d_state._replace(
        best=d_state.best._replace(point=d_point, residuals=d_residuals + dot(residual_slopes, d_point)),
        errors=d_state.errors._replace(rmse=d_rmse + dot(rmse_slopes, d_point)),
    )


def _zero_tangent(value: Array) -> Array | np.ndarray:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)
