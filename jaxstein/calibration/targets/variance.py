"""Quotes of variance swaps and of VIX futures, as targets."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, broadcast_shape, detached, is_traced, namespace, safe_sqrt
from jaxstein.base.grouping import rounded_up
from jaxstein.base.messages import Refusal
from jaxstein.base.module import fields, with_fields
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.calibration.targets.target import MarketTarget, Target
from jaxstein.engine.pricer import Pricer
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.units import check_variance, check_vix
from jaxstein.products.variance import variance_swap
from jaxstein.products.vix import vix_future

_FEWEST = 8
# In years. A longer maturity is in days.
_LONGEST = 50.0


class TermQuotes(MarketTarget, Target):
    """Its fields are the maturities, a quote for each, and their weights. It adds the mean of weight·error² to the loss."""

    power: ClassVar[int] = 1  # A quote is its volatility to this.

    def __post_init__(self) -> None:
        ranges = zip(fields(self), (NON_NEGATIVE, POSITIVE, NON_NEGATIVE), strict=True)
        values = {field.name: valid.checked(field.name, getattr(self, field.name)) for field, valid in ranges}
        if len(shape := broadcast_shape(**values)) > 1 or 0 in shape:
            raise Refusal(
                f"{type(self).__name__} takes lists that are not empty, got the shape {shape}: use jax.vmap"
            )
        if not is_traced(maturity := values["maturity"]) and np.max(maturity) > _LONGEST:
            raise Refusal(f"maturity reaches {np.max(maturity):g}, but its unit is years: divide days by 365")
        for name, value in values.items():
            object.__setattr__(self, name, detached(namespace(value).broadcast_to(value, shape or (1,))))

    def quoted_vols(self) -> Array:
        return jax.tree.leaves(self)[1] ** (1 / self.power)

    @abc.abstractmethod
    def model_vols(self, model: SteinStein, pricer: Pricer) -> Array: ...

    def errors(self, model: SteinStein, pricer: Pricer) -> Array:
        found = self.model_vols(model, pricer)
        return namespace((found, self)).subtract(found, self.quoted_vols())

    def columns(self, model: SteinStein, pricer: Pricer) -> dict[str, Any]:
        return {"maturity": vars(self)["maturity"], "quoted_vol": self.quoted_vols()}

    def reach(self) -> Array:
        return jnp.max(jnp.where(vars(self)["weight"] > 0, vars(self)["maturity"], 0.0))

    def residuals(self, model: SteinStein, pricer: Pricer) -> Array:
        weight = vars(self)["weight"]
        return safe_sqrt(weight / jnp.maximum(self.equations(model), 1)) * self.errors(model, pricer)

    def equations(self, model: SteinStein) -> Array:
        return jnp.sum(vars(self)["weight"] > 0, dtype=float)

    def is_valid(self) -> Array:
        maturity, quoted, weight = jax.tree.leaves(self)
        return jnp.all(
            NON_NEGATIVE.contains(maturity) & POSITIVE.contains(quoted) & NON_NEGATIVE.contains(weight)
        )

    def posed(self, is_padded: bool) -> list[Target]:
        if not is_padded:
            return [self]
        *quotes, weight = jax.tree.leaves(self)
        extra = 0, rounded_up(max(len(weight), _FEWEST), steps=2) - len(weight)
        padded = *(np.pad(x, extra, "edge") for x in quotes), np.pad(weight, extra)
        return [jax.tree.unflatten(jax.tree.structure(self), padded)]


class VarianceSwaps(TermQuotes):
    """Fair strikes of variance swaps, for the `targets` of `calibrate`. Their errors are in volatility.

    Args:
        maturity: a list, in years.
        variance: annual, as `variance_swap` gives it, so 0.04 for a volatility of 20%.
        weight: of their mean squared error, against the surface's. One number, or one for each.

    Raises:
        ValueError: naming a concrete argument that is invalid, or plainly in another unit.
    """

    name: ClassVar[str] = "variance_swaps"
    title: ClassVar[str] = "variance swaps"
    power: ClassVar[int] = 2

    maturity: Numeric
    variance: Numeric
    weight: Numeric = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_variance("variance", self.variance)

    def model_vols(self, model: SteinStein, pricer: Pricer) -> Numeric:
        variance = variance_swap(model, self.maturity, pricer.method)
        return safe_sqrt(variance) if is_traced(variance) else np.sqrt(variance)


class VixFutures(TermQuotes):
    """Prices of VIX futures, for the `targets` of `calibrate`. The method must then be `Determinant(Legendre(n))`.

    Args:
        maturity: a list, in years. Zero stands for today's VIX.
        price: in decimals, so 0.2 for 20 points.
        weight: as for `VarianceSwaps`.

    Raises:
        ValueError: naming a concrete argument that is invalid, or plainly in another unit.
    """

    name: ClassVar[str] = "vix_futures"
    title: ClassVar[str] = "VIX futures"
    is_on_vix: ClassVar[bool] = True

    maturity: Numeric
    price: Numeric
    weight: Numeric = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vix("price", self.price)

    def model_vols(self, model: SteinStein, pricer: Pricer) -> Array:
        return vix_future(with_fields(model, overlay=None), self.maturity, pricer.method)
