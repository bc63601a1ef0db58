"""Direct calls: contracts of any shape, through programs whose shape depends on the kind of model alone."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot, floats, precision
from jaxstein.base.blocks import Geometry, over_rows, over_tiles
from jaxstein.base.grouping import Rows, Sheet
from jaxstein.base.module import with_fields
from jaxstein.base.packing import Packing, packed
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.inversion.quadrature import Quadrature, shares_work
from jaxstein.engine.local import is_local, local_example, local_modes, localise
from jaxstein.model.padding import pad_model
from jaxstein.model.stein_stein import SteinStein
from jaxstein.runtime.compiler import jax_settings
from jaxstein.runtime.devices import Machine, rows_needed
from jaxstein.runtime.identity import current_identity
from jaxstein.runtime.programs import Task, compile_task, compile_within_memory, keep
from jaxstein.runtime.resident import Flat, apply_on_device, uploaded, usual_size
from jaxstein.transform.legendre.basis import ProjectedCurve
from jaxstein.transform.method import Method

Pricer = tuple[Method, Quadrature]

# A derivative takes this much for each point of a rule. Other rules than `Midpoint` have about so many points.
_TANGENT_BYTES = 24
_OTHER_POINTS = 96
# The layouts of the last few calls with up to this many contracts are kept, since callers repeat them.
_KEPT_CONTRACTS = 10_000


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
    points = quadrature.resolution(method).points if isinstance(quadrature, Midpoint) else _OTHER_POINTS
    tangents = directions * points * _TANGENT_BYTES * (1 if model.jumps is None else 2)
    size = precision().dtype.itemsize
    return machine.geometry(
        (values + tangents) * size // 8, 3 * (directions + 2) * size, shares_work(quadrature)
    )


class LaidOut(NamedTuple):
    """A sheet with its contracts, where the programs read them."""

    sheet: Sheet
    widths: Any
    maturity: Any
    log_strike: Any
    elements: Any  # on an accelerator, as `Flat.gather` takes them


class RowPricer:
    """`work` for padded models of one kind.

    With `slopes`, the results are followed by the first one's derivatives in the model's numbers and in the
    maturity, on a last axis. With `one_model`, a call takes one, whose kernel is then projected once.
    """

    def __init__(
        self,
        work: RowWork,
        example: SteinStein,
        pricer: Pricer,
        machine: Machine,
        one_model: bool,
        slopes: bool = False,
    ) -> None:
        modes = local_modes(example, *pricer)
        local = Packing.of_floats(local_example(example, modes))

        def arrays(geometry: Geometry, numbers: int) -> tuple[Any, ...]:
            rows = geometry.rows * len(machine.devices)
            widths = jax.ShapeDtypeStruct((rows,), np.int32)
            return widths, floats(rows, numbers), floats(rows), floats(rows, geometry.width)

        def large(geometry: Geometry) -> Task:
            settings, shapes = (work.at, local, geometry), arrays(geometry, local.width)
            if slopes:
                return Task(_slopes_on_sheet, settings, pricer, shapes, f"the derivatives of {work.title}")
            return Task(_values_on_sheet, (*settings, one_model), pricer, shapes, work.title)

        first_guess = row_geometry(machine, work, pricer, example, local.width + 1 if slopes else 0)
        self.program, geometry = compile_within_memory(large, first_guess, machine)
        self.height, self.width = geometry.rows * len(machine.devices), geometry.width
        self.machine, self.localiser = machine, None
        if not is_local(example, modes):
            model = Packing.of_floats(example)
            settings, shapes = (model, modes, geometry.block, slopes), arrays(geometry, model.width)[:3]
            self.localiser = compile_task(Task(_localise_sheet, settings, None, shapes), machine)

    def lay_out(self, log_strike: np.ndarray, sheets: Iterable[Sheet]) -> Iterator[LaidOut]:
        for sheet in sheets:
            strikes, elements = np.zeros((self.height, self.width), log_strike.dtype), None
            strikes.ravel()[sheet.cells] = log_strike.take(sheet.elements)
            if not self.machine.on_cpu:
                elements = np.full(strikes.shape, usual_size(log_strike.size), np.int32)
                elements.ravel()[sheet.cells] = sheet.elements
            yield LaidOut(sheet, *uploaded((sheet.widths, sheet.values, strikes, elements), self.machine))

    def __call__(
        self, pricer: Pricer, models: np.ndarray, shape: tuple[int, ...], sheets: Iterable[LaidOut]
    ) -> Any:
        """NumPy results in the shape of the log-strikes. `models` holds each owner's, packed."""
        running, results = None, list[np.ndarray]()
        for laid in sheets:
            # The device works on this sheet while the last is read.
            running, finished = (*self._start(pricer, models, laid), laid.sheet), running
            if finished:
                self._read(*finished, shape, results)
        assert running is not None
        return self._read(*running, shape, results)

    def on_device(self, pricer: Pricer, models: np.ndarray, flat: Flat, sheets: Iterable[LaidOut]) -> Any:
        """The same results on an accelerator, for which the host does not wait."""

        def cells(laid: LaidOut) -> Any:
            outputs, chain = self._start(pricer, models, laid)
            return outputs if chain is None else (outputs[0], apply_on_device(dot, outputs[1], chain))

        return flat.gather((cells(laid), laid.elements) for laid in sheets)

    def _start(self, pricer: Pricer, models: np.ndarray, laid: LaidOut) -> tuple[Any, Any]:
        numbers, chain = models.take(laid.sheet.owners, axis=0), None
        if self.localiser:
            numbers, chain = self.localiser.call(None, (laid.widths, numbers, laid.maturity))
        return self.program.call(pricer, (laid.widths, numbers, laid.maturity, laid.log_strike)), chain

    def _read(
        self, outputs: Any, chain: Any, sheet: Sheet, shape: tuple[int, ...], results: list[np.ndarray]
    ) -> Any:
        """Put a sheet's outputs into `results`, which the first sheet creates, and return those as a tree."""
        leaves, structure = jax.tree_util.tree_flatten(outputs)
        arrays = [np.asarray(leaf) for leaf in leaves]
        if chain is not None:
            arrays[-1] = arrays[-1] @ np.asarray(chain)
        if not results:
            results += [np.empty(shape + array.shape[2:], array.dtype) for array in arrays]
        for result, array in zip(results, arrays, strict=True):
            own_axes = array.shape[2:]
            result.reshape(-1, *own_axes)[sheet.elements] = array.reshape(-1, *own_axes)[sheet.cells]
        return jax.tree_util.tree_unflatten(structure, results)


def on_rows(
    work: RowWork,
    model: SteinStein,
    maturity: Any,
    log_strike: Any,
    pricer: Pricer,
    machine: Machine,
    slopes: bool = False,
    flat: Flat | None = None,
) -> Any:
    """`RowPricer` for one model, in the shape that the positive maturities and the log-strikes broadcast to.

    With `flat`, the results are its vectors on an accelerator.
    """
    shape = flat.shape if flat else np.broadcast(maturity, log_strike).shape
    if shape != log_strike.shape:
        log_strike = np.broadcast_to(log_strike, shape).copy()
    if not machine.on_cpu:
        machine = machine.for_rows(rows_needed(maturity, log_strike.size // maturity.size))
    model = pad_model(model)
    leaves, structure = jax.tree_util.tree_flatten(model)
    settings, pricer_structure = jax.tree_util.tree_flatten(pricer)
    shapes = [np.shape(leaf) for leaf in leaves + settings]
    kind = (
        work,
        slopes,
        structure,
        pricer_structure,
        *shapes,
        machine._replace(memory=0),
        jax_settings(),
        current_identity(),
    )
    row_pricer = keep(kind, lambda: RowPricer(work, model, pricer, machine, one_model=True, slopes=slopes))
    layout = maturity.tobytes(), maturity.dtype, maturity.shape, shape, row_pricer.height, row_pricer.width
    sheets = _kept_sheets(*layout) if log_strike.size <= _KEPT_CONTRACTS else _sheets(*layout)
    numbers = np.concatenate(leaves, axis=None, dtype=maturity.dtype)[None]
    laid = row_pricer.lay_out(log_strike, sheets)
    return (
        row_pricer.on_device(pricer, numbers, flat, laid)
        if flat
        else row_pricer(pricer, numbers, shape, laid)
    )


def _sheets(
    maturities: bytes,
    dtype: np.dtype,
    own_shape: tuple[int, ...],
    shape: tuple[int, ...],
    height: int,
    width: int,
) -> Iterable[Sheet]:
    maturity = np.broadcast_to(np.frombuffer(maturities, dtype).reshape(own_shape), shape)
    return Rows.of(maturity.ravel(), width).sheets(height)


@functools.lru_cache(maxsize=16)
def _kept_sheets(*layout: Any) -> Iterable[Sheet]:
    return list(_sheets(*layout))


def _localise_sheet(
    packing: Packing,
    modes: int | None,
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


def _values_on_sheet(
    work: Callable[..., Any],
    local: Packing,
    geometry: Geometry,
    one_model: bool,
    pricer: Pricer,
    widths: Array,
    models: Array,
    maturity: Array,
    log_strike: Array,
) -> Any:
    def on_row(width: Array, numbers: Array, maturity: Array, log_strike: Array) -> Any:
        model = local.unpack(numbers)
        if one_model:
            first = local.unpack(models[0])
            curve = model.curve if isinstance(model.curve, ProjectedCurve) else first.curve
            model = with_fields(first, curve=curve, jumps=model.jumps, clock=model.clock)
        return _values_on_row(work, pricer, geometry.tile, width, model, maturity, log_strike)

    return over_rows(on_row, widths, geometry.block, models, maturity, log_strike)


def _slopes_on_sheet(
    work: Callable[..., Any], local: Packing, geometry: Geometry, pricer: Pricer, widths: Array, *rows: Array
) -> tuple[Any, Array]:
    def on_row(width: Array, numbers: Array, maturity: Array, log_strike: Array) -> tuple[Any, Array]:
        def first_result(point: Array) -> tuple[Array, Any]:
            results = _values_on_row(
                work, pricer, geometry.tile, width, local.unpack(point), point[-1], log_strike
            )
            return results[0], results

        return jax.jacfwd(first_result, has_aux=True)(jnp.append(numbers, maturity))[::-1]

    return over_rows(on_row, widths, geometry.block, *rows)


def _values_on_row(
    work: Callable[..., Any],
    pricer: Pricer,
    tile: int,
    width: Array,
    model: SteinStein,
    maturity: Array,
    log_strike: Array,
) -> Any:
    model, valid = model.sanitised()
    results = over_tiles(work(model, maturity, *pricer), width, tile, log_strike)
    return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), results)
