"""A product is a pure function of one row: a model, a maturity and a vector of contracts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.engine.pricer import Pricer
from jaxstein.model.stein_stein import SteinStein

# No error estimate is below this many roundings of the value.
ROUNDINGS = 100
# With an overlay, a row has about so many prices, each of this working memory.
_CELLS, _CELL_BYTES = 2**10, 2**11


class Valued(NamedTuple):
    """Two arrays or trees of one structure, with the contracts' axis first."""

    value: Any
    noise: Any  # the error that a finer pricer would not show; NaN if the method has failed


OnRow = Callable[[SteinStein, Any, Pricer], Valued]


class Product(NamedTuple):
    on_row: OnRow  # its arguments are valid; only a function of a module's top level is kept on disk
    title: str | None  # for the message while it compiles
    width: int = 48  # the contracts in a row of a direct call
    contract_bytes: int = 2048  # working memory
    error_on_row: OnRow | None = None  # if the gap to a finer pricer is not the estimate
    estimates_error: bool = False
    projects_curve: bool = False  # the method then gets a curve's coordinates alone

    @property
    def error(self) -> "Product":
        return self._replace(title=f"the accuracy check of {self.title}", estimates_error=True)

    def with_overlay(self, components: int) -> "Product":
        """A contract is then priced so many times."""
        return self._replace(
            width=min(self.width, max(1, _CELLS // components)),
            contract_bytes=self.contract_bytes + _CELL_BYTES * components,
        )

    def row_bytes(self, pricer: Pricer, width: int) -> int:
        return (pricer.finer()[0] if self.estimates_error else pricer).row_bytes + width * self.contract_bytes

    def masked(self, model: SteinStein, row: Any, pricer: Pricer) -> Valued:
        """With NaN for invalid input, which cannot reach other gradients. Noise is kept only where it can show a failure."""
        (model, model_valid), (row, valid) = model.sanitised(), row.sanitised()
        value, noise = (self._error if self.estimates_error else self.on_row)(model, row, pricer)
        value = jax.tree.map(lambda x: jnp.where(model_valid & valid, x.T, jnp.nan).T, value)
        return Valued(value, noise if pricer.method.failure else None)

    def _error(self, model: SteinStein, row: Any, pricer: Pricer) -> Valued:
        if self.error_on_row:
            return self.error_on_row(model, row, pricer)
        finer, factor = pricer.finer()

        def error(value: Array, closer: Array, noise: Array) -> Array:
            return jnp.where(value == closer, 0.0, factor * jnp.abs(value - closer)) + noise

        (value, noise), closer = self.on_row(model, row, pricer), self.on_row(model, row, finer).value
        return Valued(jax.tree.map(error, value, closer, noise), noise)
