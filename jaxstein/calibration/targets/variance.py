"""Quotes of variance swaps and of VIX futures, as targets."""

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, broadcast_shape, detached, is_traced, namespace, safe_sqrt
from jaxstein.base.grouping import rounded_up
from jaxstein.base.messages import Refusal
from jaxstein.base.module import fields, with_fields
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.calibration.targets.target import Target
from jaxstein.engine.pricer import Pricer
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.units import check_variance, check_vix
from jaxstein.products.variance import variance_swap
from jaxstein.products.vix import vix_future

_FEWEST = 8
# In years. A longer maturity is in days.
_LONGEST = 50.0


class TermQuotes(Target):
    """Its fields are the maturities, a quote for each, and their weights. It adds the mean of weight·error² to the loss."""

    name: ClassVar[str]  # in configs and records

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

    @abc.abstractmethod
    def quoted_vols(self) -> Array: ...

    @abc.abstractmethod
    def model_vols(self, model: SteinStein, pricer: Pricer) -> Array: ...

    def errors(self, model: SteinStein, pricer: Pricer) -> Array:
        """The model's less the quoted volatility."""
        found = self.model_vols(model, pricer)
        return namespace((found, self)).subtract(found, self.quoted_vols())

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

    def padded(self) -> Self:
        """To one of a few lengths, with quotes that have no weight."""
        *quotes, weight = jax.tree.leaves(self)
        extra = 0, rounded_up(max(len(weight), _FEWEST), steps=2) - len(weight)
        return jax.tree.unflatten(
            jax.tree.structure(self), [*(np.pad(x, extra, "edge") for x in quotes), np.pad(weight, extra)]
        )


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

    maturity: Numeric
    variance: Numeric
    weight: Numeric = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_variance("variance", self.variance)

    def quoted_vols(self) -> Array:
        return self.variance**0.5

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

    maturity: Numeric
    price: Numeric
    weight: Numeric = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vix("price", self.price)

    def quoted_vols(self) -> Array:
        return self.price

    def model_vols(self, model: SteinStein, pricer: Pricer) -> Array:
        return vix_future(with_fields(model, overlay=None), self.maturity, pricer.method)
