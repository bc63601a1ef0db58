"""A method with a quadrature, and the prices of one maturity that they give."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.messages import Refusal
from jaxstein.base.module import unchecked, with_fields
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.inversion.quadrature import Quadrature, Smile
from jaxstein.engine.row import is_one_call, row
from jaxstein.engine.smile import Implied, implied
from jaxstein.model.clock import Clock
from jaxstein.model.overlay import Mixture
from jaxstein.model.stein_stein import SteinStein
from jaxstein.transform.determinant import DEFAULT_METHOD, finer_method
from jaxstein.transform.legendre.basis import local_curve
from jaxstein.transform.method import Method, check_method

DEFAULT_QUADRATURE = Midpoint()


class Pricer(NamedTuple):
    method: Method = DEFAULT_METHOD
    quadrature: Quadrature = DEFAULT_QUADRATURE

    def check(self) -> None:
        check_method(self.method)
        if not isinstance(self.quadrature, Quadrature):
            raise Refusal(f"quadrature must be a Quadrature, such as Midpoint(), got {self.quadrature!r}")

    def check_takes_projections(self) -> None:
        """For a product whose curve exists only as its coordinates."""
        self.check()
        if not self.method.takes_projected_curve:
            raise Refusal(f"for this product, method must be Determinant(Legendre(n)), got {self.method!r}")
        if not self.quadrature.takes_projected_curve:
            raise Refusal(
                f"for this product, quadrature must be Midpoint or GaussLaguerre, got {self.quadrature!r}"
            )

    def finer(self) -> tuple["Pricer", float]:
        """What an error estimate compares with, and the factor that turns the gap into the error."""
        method, factor = finer_method(self.method)
        return Pricer(method, self.quadrature.refined(self.method) or Midpoint(2)), factor

    @property
    def row_bytes(self) -> int:
        """Roughly the working memory of one maturity."""
        return self.method.working_bytes(self.quadrature.evaluations(self.method))

    def is_one_call(self, model: SteinStein) -> bool:
        """Is each row one native call?"""
        return is_one_call(model, self.method, self.quadrature)

    def smile(self, model: SteinStein, maturity: Array, log_strike: Array) -> Smile:
        """Inside their bounds. Where a price is NaN, so is its noise."""
        if model.overlay is not None:
            return mixed(
                functools.partial(self.smile, model.beneath_overlay(), maturity),
                model.overlay.law(maturity),
                log_strike,
            )
        steady, time = model.steady(maturity)
        return Smile(*row(steady, self.method, self.quadrature, time, log_strike, inverts=False)[:2])

    def implied(
        self, model: SteinStein, maturity: Array, log_strike: Array, is_wanted: Any = True
    ) -> Implied:
        """A row that is not wanted may be skipped, and its results then mean nothing."""
        if model.overlay is not None:
            return implied(self.smile(model, maturity, log_strike), log_strike)
        steady, time = model.steady(maturity)
        return Implied(*row(steady, self.method, self.quadrature, time, log_strike, True, is_wanted))

    def localise(self, model: SteinStein, maturity: Array) -> SteinStein:
        """A model with the same prices at this maturity, whose size does not depend on any number of knots.

        A Jacobian in its few numbers, and the chain rule, cost far less than one in all of the model's.
        """
        local, time = model.steady(maturity)
        if (
            self.method.takes_projected_curve
            and self.quadrature.takes_projected_curve
            and not model.has_drift_curve
        ):
            local = with_fields(local, curve=local_curve(local, time, self.method.size))
        if model.clock is None:
            return local
        return with_fields(local, clock=unchecked(Clock, times=jnp.ones(1), speeds=(time / maturity)[None]))


def mixed(smile: Callable[[Array], Smile], factor: Mixture, log_strike: Array) -> Smile:
    """For the underlying times an independent factor: the mean of its prices with the forward at each level."""
    k, log_levels = log_strike[:, None], jnp.log(factor.levels)
    prices, noise = (x.reshape(len(k), -1) for x in smile((k - log_levels).ravel()))
    # A level beyond the strike puts the option in the money.
    side = jnp.where(k < 0, -1.0, 1.0)
    intrinsic = jnp.where((k < 0) == (k < log_levels), 0.0, 2 * side * jnp.sinh((log_levels - k) / 2))
    weights = factor.probabilities * jnp.sqrt(factor.levels)
    return Smile(dot(prices + intrinsic, weights), dot(noise, jnp.abs(weights)))
