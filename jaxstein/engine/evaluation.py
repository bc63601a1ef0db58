"""The two ways to evaluate a product: as a pure JAX function, or by ready programs in a direct call."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Result, lenient
from jaxstein.base.mapping import per_maturity
from jaxstein.base.messages import Refusal
from jaxstein.base.packing import Packing, packed
from jaxstein.engine.contracts import STRIKES_PER_TRANSFORM, Contracts
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.rows import Pricer, RowWork, on_rows
from jaxstein.model.padding import pad_model, unpad_like
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.runtime.devices import Machine, machine_for_call, to_device
from jaxstein.runtime.elementwise import elementwise
from jaxstein.runtime.identity import never_stale
from jaxstein.runtime.resident import Flat, apply_on_device, uploaded
from jaxstein.transform.determinant import finer_method
from jaxstein.transform.method import Method, check_method

DEFAULT_QUADRATURE = Midpoint()


def check_settings(method: Method, quadrature: Quadrature) -> None:
    check_method(method)
    if not isinstance(quadrature, Quadrature):
        raise Refusal(f"quadrature must be a Quadrature, such as Midpoint(), got {quadrature!r}")


def finer_pricer(pricer: Pricer) -> tuple[Pricer, float]:
    """What an error estimate compares with, and the factor that turns the gap into the error."""
    method, quadrature = pricer
    finer, factor = finer_method(method)
    return (finer, quadrature.refined(method) or Midpoint(2)), factor


class Slopes(NamedTuple):
    """Derivatives of an array, whose axes come first."""

    model: SteinStein
    maturity: Array


class Engine(abc.ABC):
    """What a product is computed with. Its arguments are valid, and arithmetic between the calls suits NumPy too."""

    @abc.abstractmethod
    def rows(self, work: RowWork, model: SteinStein, options: Contracts, pricer: Pricer) -> Any:
        """The results of `work` for each option."""

    @abc.abstractmethod
    def rows_and_slopes(
        self, work: RowWork, model: SteinStein, options: Contracts, pricer: Pricer
    ) -> tuple[Any, Slopes]:
        """Also the derivatives of the first result."""

    @abc.abstractmethod
    def elementwise(self, function: Callable[..., Result], *arguments: Any) -> Result: ...


Product = Callable[[Engine, SteinStein, Contracts, Pricer], Result]


class Direct(Engine):
    """For these options, whose NumPy arrays are not empty. With `flat`, all results are its vectors on an accelerator."""

    def __init__(self, options: Contracts, machine: Machine, flat: Flat | None = None) -> None:
        self.terms, self.machine, self.flat = (options.safe_maturity, options.log_strike), machine, flat

    def rows(self, work: RowWork, model: SteinStein, options: Contracts, pricer: Pricer) -> Any:
        results = on_rows(work, model, *self.terms, pricer, self.machine, flat=self.flat)
        pricer[0].raise_on_nan(results[0])
        return results

    def rows_and_slopes(
        self, work: RowWork, model: SteinStein, options: Contracts, pricer: Pricer
    ) -> tuple[Any, Slopes]:
        results, slopes = on_rows(work, model, *self.terms, pricer, self.machine, slopes=True, flat=self.flat)
        pricer[0].raise_on_nan(results[0])
        in_model = unpad_like(Packing.of_floats(pad_model(model)).unpack(slopes), model)
        return results, Slopes(in_model, slopes[..., -1])

    def elementwise(self, function: Callable[..., Result], *arguments: Any) -> Result:
        if self.flat:
            return apply_on_device(function, *uploaded(arguments, self.machine, sliced=False))
        return elementwise(function, self.machine, *arguments)


class Traced(Engine):
    def __init__(self) -> None:
        self.total: Any = 0.0  # of the first results, which is NaN if the method has failed

    def rows(self, work: RowWork, model: SteinStein, options: Contracts, pricer: Pricer) -> Any:
        results = traced_rows(work, model, options.safe_maturity, options.log_strike, pricer)
        self.total += results[0].sum()
        return results

    def rows_and_slopes(
        self, work: RowWork, model: SteinStein, options: Contracts, pricer: Pricer
    ) -> tuple[Any, Slopes]:
        packing = Packing.of_floats(model)

        def first_result(point: Array) -> tuple[Array, Any]:
            # Each result depends on its own maturity alone, so one shift of them all is enough.
            maturity = options.safe_maturity + point[-1]
            results = traced_rows(work, packing.unpack(point), maturity, options.log_strike, pricer)
            return results[0], results

        slopes, results = jax.jacfwd(first_result, has_aux=True)(jnp.append(packed(model), 0.0))
        self.total += results[0].sum()
        return results, Slopes(packing.unpack(slopes), slopes[..., -1])

    def elementwise(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return function(*arguments)


def traced_rows(work: RowWork, model: SteinStein, maturity: Array, log_strike: Array, pricer: Pricer) -> Any:
    method, quadrature = pricer

    def on_row(maturity: Array, log_strike: Array) -> Any:
        return work.at(model, maturity, method, quadrature)(log_strike)

    if 0 in (shape := jnp.broadcast_shapes(maturity.shape, log_strike.shape)):
        return jax.tree.map(lambda _: jnp.zeros(shape), jax.eval_shape(on_row, jnp.ones(()), jnp.zeros(1)))
    row_bytes = method.working_bytes(quadrature.evaluations(method)) + work.row_bytes
    return per_maturity(
        on_row, maturity, log_strike, bytes_each=lambda strikes: row_bytes + work.strike_bytes * strikes
    )


@never_stale
def evaluate(
    product: Product[Result],
    model: SteinStein,
    options: Contracts,
    method: Method,
    quadrature: Quadrature,
    row_cost: int = STRIKES_PER_TRANSFORM,
) -> Result:
    """The product's results, each with the options' axes first."""
    check_model(model)
    check_settings(method, quadrature)
    pricer = method, quadrature
    if 0 not in options.shape and (machine := machine_for_call((model, options, pricer))):
        direct = evaluate_on_host if machine.on_cpu else _evaluate_on_accelerator
        return to_device(direct(product, model, options, pricer, machine), machine)

    def on_grouped(options: Contracts) -> Result:
        values, total = _evaluate_traced(product, model, options, pricer)
        method.raise_on_nan(total)
        return values

    return options.by_maturity(on_grouped, row_cost)


def evaluate_on_host(
    product: Product[Result], model: SteinStein, options: Contracts, pricer: Pricer, machine: Machine
) -> Result:
    # Like JAX, it gives infinity or NaN for what is beyond a float, and says nothing.
    with np.errstate(all="ignore"):
        options = options.on_host()
        return product(Direct(options, machine), model, options, pricer)


@lenient
def _evaluate_on_accelerator(
    product: Product[Result], model: SteinStein, options: Contracts, pricer: Pricer, machine: Machine
) -> Result:
    options, flat = options.on_host(), Flat(options.shape, machine)
    with np.errstate(all="ignore"):
        engine = Direct(options, machine, flat)
    return flat.shaped(product(engine, model, flat.upload(options), pricer))


@functools.partial(jax.jit, static_argnums=0)
@lenient
def _evaluate_traced(
    product: Product[Result], model: SteinStein, options: Contracts, pricer: Pricer
) -> tuple[Result, Array]:
    model, model_valid = model.sanitised()
    options, valid = options.sanitised()
    engine, valid = Traced(), jnp.broadcast_to(model_valid & valid, options.shape)

    def masked(value: Array) -> Array:
        return jnp.where(valid.reshape(valid.shape + (1,) * (value.ndim - valid.ndim)), value, jnp.nan)

    return jax.tree.map(masked, product(engine, model, options, pricer)), engine.total
