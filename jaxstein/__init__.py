"""Price and calibrate the Volterra (rough) Stein-Stein volatility model in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxstein.base.module import static
from jaxstein.base.parametrised import parameter
from jaxstein.base.version import VERSION
from jaxstein.calibration.batch.fits import Fits
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.calibrate import calibrate
from jaxstein.calibration.fit import Fit, Status, Strip
from jaxstein.calibration.gauss_newton import gauss_newton
from jaxstein.calibration.overlay.fit import fit_overlay
from jaxstein.calibration.parameters import parameters
from jaxstein.calibration.quote_risk import quote_risk
from jaxstein.calibration.start import initial_model
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.tails import Tails
from jaxstein.calibration.targets.variance import VarianceSwaps, VixFutures
from jaxstein.calibration.targets.vix_options import VixOptions
from jaxstein.calibration.training import clip, pricing_error, trainable, vol_errors
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.inversion.quadrature import GaussLaguerre, Quadrature
from jaxstein.model.clock import Clock
from jaxstein.model.conditional import adjusted_curve, conditional
from jaxstein.model.curves import Curve, Drift, PiecewiseLinear
from jaxstein.model.jumps import Hyperexponential, Jumps, Kou, Merton
from jaxstein.model.kernel import ConvolutionKernel, Kernel
from jaxstein.model.kernels import Exponentials, Fractional, Gamma, ShiftedFractional
from jaxstein.model.overlay import Overlay
from jaxstein.model.rolling import roll
from jaxstein.model.spikes import Spikes
from jaxstein.model.stein_stein import SteinStein, rough_stein_stein
from jaxstein.products.american.pricing import american_price
from jaxstein.products.batch import implied_vol_batch, price_batch
from jaxstein.products.black import black_implied_vol, black_price
from jaxstein.products.distribution import density, density_error, digital, digital_error
from jaxstein.products.dividends import Dividends
from jaxstein.products.european import implied_vol, implied_vol_error, price, price_error
from jaxstein.products.forward_start import (
    forward_implied_vol,
    forward_implied_vol_error,
    forward_start_price,
    forward_start_price_error,
)
from jaxstein.products.forward_variance import forward_variance, forward_variance_error, match_variance
from jaxstein.products.forwards import forward_and_discount
from jaxstein.products.greeks import Greeks, greeks, greeks_error
from jaxstein.products.hedge import minimum_variance_delta
from jaxstein.products.paths.bermudan import Bermudan
from jaxstein.products.paths.contracts import Asian, Autocallable, Barrier, Cliquet
from jaxstein.products.paths.estimate import Estimate
from jaxstein.products.paths.monte_carlo import monte_carlo
from jaxstein.products.paths.simulation import Paths, simulate
from jaxstein.products.skew import atm_skew, atm_skew_error, skew_stickiness, skew_stickiness_error
from jaxstein.products.variance import (
    variance_option,
    variance_option_error,
    variance_swap,
    variance_swap_error,
    volatility_swap,
    volatility_swap_error,
)
from jaxstein.products.vix import vix_future, vix_future_error, vix_option, vix_option_error
from jaxstein.store.models import load_model, save_model
from jaxstein.store.saved import SavedFit, load_fit
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.joint import transform
from jaxstein.transform.legendre.basis import Legendre
from jaxstein.transform.method import Method
from jaxstein.transform.operators import Basis, Operators
from jaxstein.transform.paper import crossings
from jaxstein.transform.paper.hybrid import Hybrid
from jaxstein.transform.paper.lipschitz import Lipschitz
from jaxstein.transform.paper.prefactor_free import PrefactorFree
from jaxstein.transform.paper.principal import Principal
from jaxstein.transform.paper.trace import Trace
from jaxstein.transform.paper.uniform import Uniform
from jaxstein.transform.pivots import Pivots
from jaxstein.transform.sign import Sign
from jaxstein.workflows.from_surfaces import calibrate_batch

if TYPE_CHECKING:
    from jaxstein.market.quotes import Quotes
    from jaxstein.market.read import read_quotes
    from jaxstein.workflows.from_quotes import calibrate_quotes
    from jaxstein.workflows.plotting import plot_fit
    from jaxstein.workflows.reports import write_report
    from jaxstein.workflows.saved_fit import save_fit

__version__ = VERSION

__all__ = [
    "Asian",
    "Autocallable",
    "Barrier",
    "Basis",
    "Bermudan",
    "Cliquet",
    "Clock",
    "ConvolutionKernel",
    "Curve",
    "Determinant",
    "Dividends",
    "Drift",
    "Estimate",
    "Exponentials",
    "Fit",
    "Fits",
    "Fractional",
    "Gamma",
    "GaussLaguerre",
    "Greeks",
    "Hybrid",
    "Hyperexponential",
    "Jumps",
    "Kernel",
    "Kou",
    "Legendre",
    "Lipschitz",
    "Merton",
    "Method",
    "Midpoint",
    "Operators",
    "Outcome",
    "Overlay",
    "Paths",
    "PiecewiseLinear",
    "Pivots",
    "PrefactorFree",
    "Principal",
    "Quadrature",
    "Quotes",
    "SavedFit",
    "ShiftedFractional",
    "Sign",
    "Spikes",
    "Status",
    "SteinStein",
    "Strip",
    "Surface",
    "Tails",
    "Trace",
    "Uniform",
    "VarianceSwaps",
    "VixFutures",
    "VixOptions",
    "adjusted_curve",
    "american_price",
    "atm_skew",
    "atm_skew_error",
    "black_implied_vol",
    "black_price",
    "calibrate",
    "calibrate_batch",
    "calibrate_quotes",
    "clip",
    "conditional",
    "crossings",
    "density",
    "density_error",
    "digital",
    "digital_error",
    "fit_overlay",
    "forward_and_discount",
    "forward_implied_vol",
    "forward_implied_vol_error",
    "forward_start_price",
    "forward_start_price_error",
    "forward_variance",
    "forward_variance_error",
    "gauss_newton",
    "greeks",
    "greeks_error",
    "implied_vol",
    "implied_vol_batch",
    "implied_vol_error",
    "initial_model",
    "load_fit",
    "load_model",
    "match_variance",
    "minimum_variance_delta",
    "monte_carlo",
    "parameter",
    "parameters",
    "plot_fit",
    "price",
    "price_batch",
    "price_error",
    "pricing_error",
    "quote_risk",
    "read_quotes",
    "roll",
    "rough_stein_stein",
    "save_fit",
    "save_model",
    "simulate",
    "skew_stickiness",
    "skew_stickiness_error",
    "static",
    "trainable",
    "transform",
    "variance_option",
    "variance_option_error",
    "variance_swap",
    "variance_swap_error",
    "vix_future",
    "vix_future_error",
    "vix_option",
    "vix_option_error",
    "vol_errors",
    "volatility_swap",
    "volatility_swap_error",
    "write_report",
]


# The names that need pandas load on first use.
_LAZY = {
    "plot_fit": "jaxstein.workflows.plotting",
    "Quotes": "jaxstein.market.quotes",
    "calibrate_quotes": "jaxstein.workflows.from_quotes",
    "read_quotes": "jaxstein.market.read",
    "write_report": "jaxstein.workflows.reports",
    "save_fit": "jaxstein.workflows.saved_fit",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxstein' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
