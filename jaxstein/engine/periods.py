"""Evaluating a product whose rows have a start as well as a length."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Result, broadcast_shape, floats, is_traced, lenient, precision
from jaxstein.base.grouping import Rows, grouped
from jaxstein.base.mapping import per_maturity
from jaxstein.base.messages import Refusal
from jaxstein.base.packing import Packing, packed
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.engine.contracts import STRIKES_PER_TRANSFORM, Contracts
from jaxstein.engine.evaluation import check_settings
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.inversion.quadrature import GaussLaguerre
from jaxstein.engine.rows import Pricer
from jaxstein.model.padding import pad_model
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.runtime.devices import Machine, machine_for_call, to_device
from jaxstein.runtime.elementwise import elementwise
from jaxstein.runtime.identity import never_stale
from jaxstein.runtime.programs import Task, compile_task
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.legendre.basis import Legendre

# The strikes of one period that a direct call prices at once.
_WIDTH = 48
_ROW_BYTES = 2**22


class PeriodWork(NamedTuple):
    # From a model, a start, a tenor, a pricer and a vector of log-strikes to arrays of their shape.
    at: Callable[[SteinStein, Array, Array, Pricer, Array], Any]
    title: str | None
    strike_bytes: int = 2048


class Periods(NamedTuple):
    """The contracts' `maturity` counts from this start. Without a machine, all is pure JAX."""

    start: Array
    machine: Machine | None

    def rows(self, work: PeriodWork, model: SteinStein, options: Contracts, pricer: Pricer) -> Any:
        if self.machine is None:
            return _traced_rows(work, model, self.start, options.safe_maturity, options.log_strike, pricer)
        return _direct_rows(
            work, model, self.start, options.safe_maturity, options.log_strike, pricer, self.machine
        )

    def elementwise(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return (
            function(*arguments) if self.machine is None else elementwise(function, self.machine, *arguments)
        )


Product = Callable[[Periods, SteinStein, Contracts, Pricer], Result]


def check_pricer(pricer: Pricer) -> None:
    check_settings(*pricer)
    method, quadrature = pricer
    if (
        type(method) is not Determinant
        or type(method.basis) is not Legendre
        or method != Determinant(method.basis)
    ):
        raise Refusal(f"for this product, method must be Determinant(Legendre(n)), got {method!r}")
    if type(quadrature) not in (Midpoint, GaussLaguerre):
        raise Refusal(f"for this product, quadrature must be Midpoint or GaussLaguerre, got {quadrature!r}")


@never_stale
def evaluate_periods(
    product: Product[Result], model: SteinStein, start: Array, options: Contracts, pricer: Pricer
) -> Result:
    """The product's results, in the shape that `start` and the options broadcast to."""
    check_model(model)
    check_pricer(pricer)
    shape = broadcast_shape(start=start, **options._asdict())
    if 0 not in shape and (machine := machine_for_call((model, start, options, pricer))):
        return to_device(evaluate_periods_on_host(product, model, start, options, pricer, machine), machine)
    if 0 in shape or is_traced((start, options.maturity)):
        return _evaluate_traced(product, model, start, options, pricer)
    (starts, tenors), numbers = _distinct(start, options.maturity)

    def on_rows(number: np.ndarray, strike: Array, *others: Array) -> Result:
        return _evaluate_traced(
            product, model, starts[number], Contracts(strike, tenors[number], *others), pricer
        )

    return grouped(on_rows, numbers, options.strike, *options[2:], row_cost=2 * STRIKES_PER_TRANSFORM)


def evaluate_periods_on_host(
    product: Product[Result],
    model: SteinStein,
    start: Array,
    options: Contracts,
    pricer: Pricer,
    machine: Machine,
) -> Result:
    with np.errstate(all="ignore"):
        periods = Periods(np.asarray(start, precision().dtype), machine)  # type: ignore[arg-type]
        results = product(periods, model, options.on_host(), pricer)
    shape = broadcast_shape(start=start, **options._asdict())
    return jax.tree.map(lambda result: np.broadcast_to(result, shape), results)


def _distinct(start: Any, tenor: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distinct periods, and the number of each element's."""
    periods, numbers = np.unique(np.asarray(start) + 1j * np.asarray(tenor), return_inverse=True)
    return np.array([periods.real, periods.imag]), numbers.reshape(np.broadcast(start, tenor).shape)


@functools.partial(jax.jit, static_argnums=0)
@lenient
def _evaluate_traced(
    product: Product[Result], model: SteinStein, start: Array, options: Contracts, pricer: Pricer
) -> Result:
    (model, model_valid), (options, valid) = model.sanitised(), options.sanitised()
    start, start_valid = NON_NEGATIVE.sanitise(start)
    valid = jnp.broadcast_to(
        model_valid & valid & start_valid, broadcast_shape(start=start, **options._asdict())
    )
    results = product(Periods(start, None), model, options, pricer)
    return jax.tree.map(lambda result: jnp.where(valid, result, jnp.nan), results)


def _traced_rows(
    work: PeriodWork, model: SteinStein, start: Array, tenor: Array, log_strike: Array, pricer: Pricer
) -> Any:
    start, tenor = jnp.broadcast_arrays(start, tenor)
    if 0 in (shape := jnp.broadcast_shapes(start.shape, log_strike.shape)):
        example = jax.eval_shape(work.at, model, floats(), floats(), pricer, floats(1))
        return jax.tree.map(lambda _: jnp.zeros(shape), example)

    def on_row(number: Array, log_strike: Array) -> Any:
        return work.at(model, start.ravel()[number], tenor.ravel()[number], pricer, log_strike)

    numbers = jnp.arange(start.size).reshape(start.shape)
    return per_maturity(
        on_row, numbers, log_strike, bytes_each=lambda strikes: _ROW_BYTES + work.strike_bytes * strikes
    )


def _direct_rows(
    work: PeriodWork,
    model: SteinStein,
    start: Array,
    tenor: Array,
    log_strike: Array,
    pricer: Pricer,
    machine: Machine,
) -> Any:
    """One program, of one period, serves every shape."""
    model, (periods, numbers) = pad_model(model), _distinct(start, tenor)
    packing, own, dtype = Packing.of_floats(model), packed(model), precision().dtype
    task = Task(
        _on_period, (work.at, packing), pricer, (floats(packing.width), floats(2), floats(_WIDTH)), work.title
    )
    program, (numbers, strikes) = compile_task(task, machine), np.broadcast_arrays(numbers, log_strike)
    rows = Rows.of(numbers.ravel(), _WIDTH)
    cells = np.zeros((rows.count, _WIDTH), dtype)
    cells.ravel()[rows.cells] = strikes.ravel()[rows.order]
    results = [
        program.call(pricer, (own, periods[:, number].astype(dtype), row))
        for number, row in zip(rows.values, cells, strict=True)
    ]
    places = rows.cells[rows.rank].reshape(numbers.shape)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[places], *results)


def _on_period(
    at: Callable[..., Any], packing: Packing, pricer: Pricer, numbers: Array, period: Array, log_strike: Array
) -> Any:
    model, valid = packing.unpack(numbers).sanitised()
    return jax.tree.map(
        lambda x: jnp.where(valid, x, jnp.nan), at(model, period[0], period[1], pricer, log_strike)
    )
