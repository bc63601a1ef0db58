"""Least squares in implied volatility, differentiable through its optimum."""

from collections.abc import Collection, Sequence

import optax

from jaxstein.base.arrays import Numeric
from jaxstein.base.messages import Refusal, warn
from jaxstein.base.module import with_fields
from jaxstein.calibration.batch.chunks import Resources, fit_surfaces
from jaxstein.calibration.batch.request import Request
from jaxstein.calibration.checks import warn_of, with_reports
from jaxstein.calibration.descent.solve import solve
from jaxstein.calibration.fit import Fit
from jaxstein.calibration.parameters import Bounds
from jaxstein.calibration.problem import (
    checked_start,
    framed,
    in_rows,
    split_targets,
    unused_settings,
    with_tails,
)
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.calibration.targets.tails import Tails
from jaxstein.calibration.targets.target import MarketTarget
from jaxstein.calibration.units import check_units
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE
from jaxstein.model.stein_stein import SteinStein
from jaxstein.runtime.devices import machine_for_call, to_device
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
    roughness: Numeric = FitSettings.roughness,
    max_iterations: int | None = None,
    tolerance: Numeric = FitSettings.tolerance,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
    robust: Numeric | None = None,
    prior: SteinStein | None = None,
    prior_weight: Numeric | None = None,
    time_roughness: Numeric = FitSettings.time_roughness,
    targets: Sequence[MarketTarget | Tails] = (),
    horizon: Numeric = FitSettings.horizon,
) -> Fit:
    """Fit a model to a surface by least squares in implied volatility.

    Args:
        model: the start, such as `initial_model(surface)`.
        surface: the quotes.
        fixed: the names of parameters to keep, or "kernel", "curve", "jumps", "spikes" or "clock" for a whole part.
            A dict also gives their values, as in `{"hurst": 0.5}`.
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
            squared error. By default it is 1e-5 for the kernel and κ, 1e-6 for ν and ρ, and zero for the rest.
        time_roughness: the weight of the unevenness of a clock's speeds, and of jump rates that change.
        targets: what else to fit: `VarianceSwaps`, `VixFutures`, `VixOptions` and `Tails`. Jumps or spikes that are fitted
            get `Tails()` unless you give your own, so `Tails(weight=0)` declines them.
        horizon: in years. If the quotes end within half a year, the model's volatility up to then is held to about 1.3 times
            the last expiry's. Zero frees it.

    Returns:
        A `Fit`. Check its `converged`: a fit that fails does not raise. A direct call warns, through the logger, of a
        parameter on a bound, of tails that no quote supports, and of quotes whose total variance falls.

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
    given = {name: value for name, value in locals().items() if name not in ("model", "surface", "targets")}
    settings, machine = (
        FitSettings(**given),
        machine_for_call((model, surface, targets, list(given.values()))),
    )
    check_surface(surface)
    if machine is None:
        problem = framed(model, settings, targets := with_tails(targets, model, fixed), is_padded=False)
        check_units(surface)
        for message in unused_settings(model, settings):
            warn(message)
        rows = in_rows(surface, split_targets(targets, settings.pricer)[0])[0]
        return with_reports(solve(problem, rows, settings.pricer), surface, targets, settings)
    checked_start(model, settings)
    request = Request([surface], settings, [model], [targets])
    [ended] = fit_surfaces(request, [0], Resources(starts=1, devices=machine.devices))
    [(outcome, _)] = ended.outcomes(request)
    if (fit := outcome.fit) is None:
        raise Refusal(outcome.reason)
    warn_of([part[:2] for part in ended.parts], [ended.findings])
    return with_fields(to_device(fit, machine), settings=fit.settings, surface=surface)
