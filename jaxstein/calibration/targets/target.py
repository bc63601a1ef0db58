"""The interface of what a model is fitted to."""

import abc

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import safe_sqrt
from jaxstein.base.module import Module
from jaxstein.base.ranges import NON_NEGATIVE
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
