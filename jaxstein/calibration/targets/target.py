"""The interface of what a model is fitted to."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import safe_sqrt
from jaxstein.base.module import Module, is_ours
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.calibration.parameters import Mask
from jaxstein.engine.pricer import Pricer
from jaxstein.model.stein_stein import SteinStein


class Target(Module):
    """Anything that gives residuals from a model. The loss is the sum of all targets' squared residuals."""

    @abc.abstractmethod
    def residuals(self, model: SteinStein, pricer: Pricer) -> Array:
        """A vector."""

    @abc.abstractmethod
    def equations(self, model: SteinStein) -> Array:
        """How many of the residuals count."""

    @abc.abstractmethod
    def is_valid(self) -> Array:
        """Under a trace, where nothing can be refused."""

    def products(self, model: SteinStein, free: Mask, pricer: Pricer) -> Array | None:
        """[J r]ᵀ[J r], if it has a quicker way to that than through the slopes of `residuals` in every parameter."""
        return None

    def reach(self) -> Array | float:
        """The last maturity that it speaks for."""
        return 0.0


class MarketTarget(Module):
    """Other quotes than the surface's. A subclass gets its flag, its key in a config and its place in records and reports."""

    name: ClassVar[str]
    title: ClassVar[str]
    is_on_vix: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls) and is_ours(cls):
            MARKET_TARGETS[cls.name] = cls

    @abc.abstractmethod
    def posed(self, is_padded: bool) -> list[Target]:
        """As a fit takes it. A ready program needs it in one of a few sizes."""

    @abc.abstractmethod
    def errors(self, model: SteinStein, pricer: Pricer) -> Array:
        """The model's less the quoted volatility."""

    @abc.abstractmethod
    def columns(self, model: SteinStein, pricer: Pricer) -> dict[str, Any]:
        """For its rows in a record, beside the errors. They begin with `maturity` and `quoted_vol`."""


MARKET_TARGETS: dict[str, type[MarketTarget]] = {}


class Penalty(Target):
    """A target that needs no price."""

    weight: Array

    @abc.abstractmethod
    def terms(self, model: SteinStein) -> tuple[Array, Array | int]:
        """Those whose squares the weight multiplies, and how many of them are not padding."""

    def residuals(self, model: SteinStein, pricer: Pricer) -> Array:
        return jnp.where(self.weight > 0, safe_sqrt(self.weight) * self.terms(model)[0], 0.0)

    def equations(self, model: SteinStein) -> Array:
        return (self.weight > 0) * self.terms(model)[1]

    def is_valid(self) -> Array:
        return NON_NEGATIVE.contains(self.weight)
