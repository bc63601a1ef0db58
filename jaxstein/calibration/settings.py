"""The settings of a fit."""

import dataclasses
from collections.abc import Collection
from typing import Any

import optax

from jaxstein.base.arrays import Numeric
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE, Range
from jaxstein.base.settings import declared, setting
from jaxstein.calibration.parameters import Bounds
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer
from jaxstein.model.stein_stein import SteinStein
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method

ROBUST = Range(0.0, 1.0, open=True)


@dataclasses.dataclass(frozen=True, eq=False)
class FitSettings:
    """The keyword arguments of `calibrate`."""

    fixed: Collection[str] = setting((), list)
    optimizer: optax.GradientTransformation | None = setting()
    bounds: Bounds | None = setting(None, dict)
    roughness: Numeric = setting(
        0.0, float, "The penalty on a free curve's bending.  [default: 3e-07]", NON_NEGATIVE
    )
    max_iterations: int | None = setting(None, int)
    tolerance: Numeric = setting(1e-8, float, valid=POSITIVE)
    method: Method = setting(DEFAULT_METHOD)
    quadrature: Quadrature = setting(DEFAULT_QUADRATURE)
    robust: Numeric | None = setting(
        None, float, "Discount errors well above this, such as 0.005.", ROBUST, "VOL"
    )
    prior: SteinStein | None = setting()
    prior_weight: Numeric | None = setting(
        None,
        float,
        "Pulls every parameter this hard.  [default: only the kernel, kappa, nu and rho]",
        NON_NEGATIVE,
    )
    # A residual of one then costs as much as 3 bp of error.
    time_roughness: Numeric = setting(1e-7, float, "The penalty on uneven speeds and rates.", NON_NEGATIVE)
    horizon: Numeric = setting(
        3.0, float, "The years over which a short chain's fit may not explode.", NON_NEGATIVE
    )

    @property
    def pricer(self) -> Pricer:
        return Pricer(self.method, self.quadrature)

    def checked(self, name: str) -> Any:
        """A number as an array, or None where that is its default."""
        value, (default, _, _, valid, *_) = getattr(self, name), declared(FitSettings)[name]
        assert valid is not None
        return None if value is default is None else valid.checked(_DESCRIBED.get(name, name), value)


_DESCRIBED = {"robust": "robust, a decimal volatility,"}
