"""Least squares in implied volatility, differentiable through its optimum."""

from collections.abc import Collection

import optax

from jaxstein.base.arrays import Numeric
from jaxstein.base.messages import warn
from jaxstein.calibration.batch.stages import Entry, Resources, Stages
from jaxstein.calibration.descent.whole import fit_whole
from jaxstein.calibration.fit import Fit, warn_of_precision
from jaxstein.calibration.layout import by_maturity
from jaxstein.calibration.parameters import Bounds
from jaxstein.calibration.problem import FitSettings, Problem, pose, unused_settings
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.evenness import DEFAULT_TIME_ROUGHNESS
from jaxstein.calibration.targets.prior import DEFAULT_PRIOR_WEIGHT
from jaxstein.calibration.units import check_units
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.model.stein_stein import SteinStein
from jaxstein.runtime.compiler import Effort
from jaxstein.runtime.devices import Machine, machine_for_call, to_device
from jaxstein.runtime.identity import never_stale
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method


@never_stale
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
    time_roughness: Numeric = DEFAULT_TIME_ROUGHNESS,
) -> Fit:
    """Fit a model to a surface by least squares in implied volatility.

    Args:
        model: the start, such as `initial_model(surface)`.
        surface: the quotes.
        fixed: the names of parameters to keep, or "kernel", "curve", "jumps" or "clock" for a whole part. A dict also
            gives their values, as in `{"hurst": 0.5}`.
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
        prior_weight: the weight of Σ((parameter − prior)/max(abs(prior), 0.1))², against the weighted mean
            squared error.
        time_roughness: the weight of the unevenness of a clock's speeds, and of jump rates that change.

    Returns:
        A `Fit`. Check its `converged`: a fit that fails does not raise.

    Raises:
        ValueError: naming an invalid argument. Under a trace the status is `Status.INVALID` instead.

    Example:
        >>> model = js.rough_stein_stein(x0=0.15, theta=0.2, kappa=-1.2, nu=0.3, rho=-0.7, hurst=0.3)
        >>> maturity, strike = [[0.25], [1.0], [2.0]], [80, 90, 100, 110, 120]
        >>> surface = js.Surface(maturity, strike, 100, js.implied_vol(model, strike, maturity, 100))
        >>> fit = js.calibrate(js.initial_model(surface), surface)
        >>> print(fit.reason, f"{fit.model.kernel.hurst:.2f}")
        converged 0.30
    """
    settings = FitSettings(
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
        time_roughness,
    )
    problem = pose(model, surface, settings)
    check_units(surface)
    for message in unused_settings(problem.search, settings):
        warn(message)
    if machine := machine_for_call(problem):
        fit = to_device(_fit_directly(problem, machine), machine)
    else:
        fit = fit_whole(problem.replace(surface=by_maturity(surface)))
    warn_of_precision([fit])
    return fit


def _fit_directly(problem: Problem, machine: Machine) -> Fit:
    stages = Stages(problem, 1, Resources(starts=1), machine._replace(effort=Effort.SOME))
    [finished] = stages.run(iter([Entry.of(0, problem)]))
    return finished.fit
