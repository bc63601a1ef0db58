"""Direct calls: contracts of any shape, through programs whose shape depends on the kind of model alone."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import floats, precision
from jaxstein.base.blocks import Geometry, over_rows, over_tiles
from jaxstein.base.grouping import Rows
from jaxstein.base.packing import Packing, packed
from jaxstein.fourier.method import Method
from jaxstein.model.padding import pad_model
from jaxstein.model.stein_stein import SteinStein
from jaxstein.pricing.local import local_example, local_modes, localise
from jaxstein.pricing.quadrature import Quadrature, shares_work
from jaxstein.runtime.devices import Machine
from jaxstein.runtime.programs import Task, compile_task, compile_within_memory

Pricer = tuple[Method, Quadrature]


class RowWork(NamedTuple):
    # From a model, a maturity and a pricer to a function of log-strikes, which returns arrays of their shape.
    at: Callable[[SteinStein, Array, Method, Quadrature], Callable[[Array], Any]]
    title: str
    # Its working memory, beyond the transform's.
    row_bytes: int
    strike_bytes: int


def row_geometry(
    machine: Machine, work: RowWork, pricer: Pricer, model: SteinStein, directions: int
) -> Geometry:
    """For rows that are differentiated in that many directions."""
    method, quadrature = pricer
    values = method.working_bytes(quadrature.evaluations(method)) // 4 + work.row_bytes
    tangents = directions * 2**14 * (1 if model.jumps is None else 2)
    size = precision().dtype.itemsize
    return machine.geometry(
        (values + tangents) * size // 8, 3 * (directions + 2) * size, shares_work(quadrature)
    )


class RowPricer:
    """`work` for padded models of one kind.

    With `slopes`, the first result is followed by its derivatives in the model's numbers and in the
    maturity, on a last axis.
    """

    def __init__(
        self, work: RowWork, example: SteinStein, pricer: Pricer, machine: Machine, slopes: bool = False
    ) -> None:
        modes = local_modes(example, *pricer)
        local = Packing.of_floats(local_example(example, modes))
        self.pricer, self.slopes = pricer, slopes
        title = f"the derivatives of {work.title}" if slopes else work.title

        def arrays(geometry: Geometry, width: int) -> tuple[Any, ...]:
            rows = geometry.rows * len(machine.devices)
            return (
                jax.ShapeDtypeStruct((rows,), np.int32),
                floats(rows, width),
                floats(rows),
                floats(rows, geometry.width),
            )

        def large(geometry: Geometry) -> Task:
            return Task(
                _on_sheet, (work.at, local, geometry, slopes), pricer, arrays(geometry, local.width), title
            )

        first_guess = row_geometry(machine, work, pricer, example, (local.width + 1) * slopes)
        self.program, geometry = compile_within_memory(large, first_guess, machine)
        self.height, self.width, self.localiser = geometry.rows * len(machine.devices), geometry.width, None
        if modes is not None:
            model = Packing.of_floats(example)
            task = Task(
                _localise_sheet,
                (model, modes, geometry.block, slopes),
                None,
                arrays(geometry, model.width)[:3],
            )
            self.localiser = compile_task(task, machine)

    def __call__(self, models: np.ndarray, maturity: np.ndarray, log_strike: np.ndarray, rows: Rows) -> Any:
        """Flat arrays for the elements of `rows`. `models` holds the packed model of each of its owners."""
        started = self._start_sheets(models, maturity, log_strike, rows)
        # The device works on the next sheet while this one is read.
        parts = [self._read(*sheet) for sheet, _ in itertools.pairwise(itertools.chain(started, [None]))]  # type: ignore[misc]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[rows.rank], *parts)

    def _start_sheets(
        self, models: np.ndarray, maturity: np.ndarray, log_strike: np.ndarray, rows: Rows
    ) -> Iterator[tuple[Any, Any, np.ndarray]]:
        for sheet in rows.sheets(self.height):
            strikes = np.zeros((self.height, self.width), models.dtype)
            strikes.ravel()[sheet.cells] = log_strike[sheet.elements]
            numbers, times, chain = models[sheet.owners], maturity[sheet.leaders].astype(models.dtype), None
            if self.localiser:
                numbers, chain = self.localiser.call(None, (sheet.widths, numbers, times))
            yield self.program.call(self.pricer, (sheet.widths, numbers, times, strikes)), chain, sheet.cells

    def _read(self, results: Any, chain: Any, cells: np.ndarray) -> Any:
        if self.slopes:
            values, slopes = results[0], np.asarray(results[1])
            results = values, slopes if chain is None else slopes @ np.asarray(chain)
        return jax.tree.map(lambda x: np.asarray(x).reshape(-1, *x.shape[2:])[cells], results)


def on_rows(
    work: RowWork,
    model: SteinStein,
    maturity: Any,
    log_strike: Any,
    pricer: Pricer,
    machine: Machine,
    slopes: bool = False,
) -> Any:
    """`RowPricer` for one model, in the shape that the positive maturities and the log-strikes broadcast to."""
    model, (maturity, log_strike) = pad_model(model), np.broadcast_arrays(maturity, log_strike)
    shape, maturity = maturity.shape, maturity.ravel()
    row_pricer = RowPricer(work, model, pricer, machine, slopes)
    results = row_pricer(
        packed(model)[None], maturity, log_strike.ravel(), Rows.of(maturity, row_pricer.width)
    )
    return jax.tree.map(lambda flat: flat.reshape(shape + flat.shape[1:]), results)


def _localise_sheet(
    packing: Packing,
    modes: int,
    block: int,
    slopes: bool,
    _: None,
    widths: Array,
    models: Array,
    maturity: Array,
) -> tuple[Array, Array | None]:
    """Each row's local numbers. With `slopes`, also the Jacobian of those and the maturity."""

    def local_numbers(numbers: Array) -> Array:
        model, valid = packing.unpack(numbers[:-1]).sanitised()
        return jnp.append(jnp.where(valid, packed(localise(model, numbers[-1], modes)), jnp.nan), numbers[-1])

    def on_row(width: Array, model: Array, maturity: Array) -> tuple[Array, Array | None]:
        numbers = jnp.append(model, maturity)
        return local_numbers(numbers)[:-1], jax.jacfwd(local_numbers)(numbers) if slopes else None

    return over_rows(on_row, widths, block, models, maturity)


def _on_sheet(
    work: Callable[..., Any],
    local: Packing,
    geometry: Geometry,
    slopes: bool,
    pricer: Pricer,
    widths: Array,
    *rows: Array,
) -> Any:
    def values(width: Array, log_strike: Array, numbers: Array, maturity: Array) -> Any:
        model, valid = local.unpack(numbers).sanitised()
        results = over_tiles(work(model, maturity, *pricer), width, geometry.tile, log_strike)
        return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), results)

    def on_row(width: Array, numbers: Array, maturity: Array, log_strike: Array) -> Any:
        at = functools.partial(values, width, log_strike)
        if not slopes:
            return at(numbers, maturity)

        def first(point: Array) -> tuple[Array, Any]:
            results = at(point[:-1], point[-1])
            return results[0], results

        return jax.jacfwd(first, has_aux=True)(jnp.append(numbers, maturity))[::-1]

    return over_rows(on_row, widths, geometry.block, *rows)
