"""The pricer's own error on a surface."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import lenient
from jaxstein.base.grouping import Rows
from jaxstein.base.packing import packed
from jaxstein.calibration.layout import LiveQuotes, by_maturity
from jaxstein.calibration.surface import Surface, check_surface, sanitised
from jaxstein.calibration.targets.volatilities import quote_errors, surface_errors
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE, check_settings, finer_pricer
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.rows import Pricer, RowPricer, RowWork
from jaxstein.engine.smile import FINER_PRICES, PRICES
from jaxstein.model.padding import pad_model
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.runtime.devices import Machine, machine_for_call, rows_needed, to_device
from jaxstein.runtime.elementwise import elementwise
from jaxstein.runtime.identity import never_stale
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method


@never_stale
def pricing_error(
    model: SteinStein,
    surface: Surface,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """How far the pricer itself may be off on a surface. Check it after a fit; above 1e-4, take a larger basis.

    Args:
        model: one parameter set.
        surface: the quotes.
        method, quadrature: as for `price`.

    Returns:
        The largest estimated error over the quotes, in decimal implied volatility.

    Raises:
        ValueError: naming an invalid argument. Under a trace the result is NaN instead.
    """
    check_model(model)
    check_surface(surface)
    check_settings(method, quadrature)
    pricer = method, quadrature
    if machine := machine_for_call((model, surface, pricer)):
        return to_device(errors_and_gap(model, surface, pricer, machine)[1], machine)
    return _traced_gap(model, by_maturity(surface), pricer)


@jax.jit
@lenient
def _traced_gap(model: SteinStein, surface: Surface, pricer: Pricer) -> Array:
    (model, model_valid), (surface, valid) = model.sanitised(), sanitised(surface)
    finer, factor = finer_pricer(pricer)
    errors, closer = (surface_errors(model, surface, each).each for each in (pricer, finer))
    return jnp.where(model_valid & valid, factor * jnp.max(jnp.abs(closer - errors)), jnp.nan)


class ErrorPricer:
    """Model less market volatility, for padded models of one kind, each on quotes of its own."""

    def __init__(
        self, work: RowWork, example: SteinStein, pricer: Pricer, machine: Machine, one_model: bool
    ) -> None:
        self.row_pricer, self.machine = RowPricer(work, example, pricer, machine, one_model), machine
        self.pricer, self.memory = pricer, self.row_pricer.program.memory

    def __call__(self, models: Sequence[SteinStein], surfaces: Sequence[LiveQuotes]) -> list[np.ndarray]:
        maturity, log_strike, implied_vol = (
            np.concatenate([getattr(quotes, name) for quotes in surfaces])
            for name in ("maturity", "log_strike", "implied_vol")
        )
        sizes = [len(quotes.maturity) for quotes in surfaces]
        rows = Rows.of(maturity, self.row_pricer.width, np.repeat(np.arange(len(sizes)), sizes))
        numbers = np.stack([packed(model) for model in models])
        sheets = self.row_pricer.lay_out(log_strike, rows.sheets(self.row_pricer.height))
        prices = self.row_pricer(self.pricer, numbers, log_strike.shape, sheets)
        errors = elementwise(quote_errors, self.machine, prices, log_strike, maturity, implied_vol)
        return np.split(errors.each, np.cumsum(sizes)[:-1])


def direct_errors(
    model: SteinStein, surface: Surface, pricer: Pricer, machine: Machine, work: RowWork = PRICES
) -> np.ndarray:
    """Model less market volatility, in the shape of a concrete surface."""
    model, quotes = pad_model(model), LiveQuotes.of(surface)
    machine = machine.for_rows(rows_needed(quotes.maturity))
    return quotes.scatter(ErrorPricer(work, model, pricer, machine, one_model=True)([model], [quotes])[0])


def errors_and_gap(
    model: SteinStein, surface: Surface, pricer: Pricer, machine: Machine
) -> tuple[np.ndarray, np.floating]:
    """`direct_errors`, and `pricing_error`."""
    errors, (finer, factor) = direct_errors(model, surface, pricer, machine), finer_pricer(pricer)
    closer = direct_errors(model, surface, finer, machine, FINER_PRICES)
    return errors, factor * np.max(np.abs(closer - errors))
