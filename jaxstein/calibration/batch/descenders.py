"""How the host runs descents: on rows, unless the optimiser must call the loss itself."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.grouping import Layout
from jaxstein.base.mapping import mapped
from jaxstein.base.packing import Packing, packed
from jaxstein.calibration.batch.jobs import Descender, End, Job, Tag
from jaxstein.calibration.batch.pool import RowDescender
from jaxstein.calibration.batch.row_programs import RowTasks
from jaxstein.calibration.descent.first_order import is_gauss_newton
from jaxstein.calibration.descent.whole import descend
from jaxstein.calibration.fit import fit_like
from jaxstein.calibration.layout import LiveQuotes, gather
from jaxstein.calibration.problem import Problem
from jaxstein.calibration.search import Search
from jaxstein.calibration.surface import Surface
from jaxstein.engine.rows import Pricer
from jaxstein.runtime.devices import Machine
from jaxstein.runtime.identity import current_identity, keyed_on
from jaxstein.runtime.programs import Task, compile_task

# An accelerator takes this many surfaces of one shape at once, if they have this many bytes each.
_ACCELERATOR_SEATS, _BYTES_PER_SEAT = 256, 2**25


def descender(
    example: Search, pricer: Pricer, robust: Any, machine: Machine, title: str = "the fit"
) -> Descender:
    if is_gauss_newton(example.optimizer):
        return RowDescender(RowTasks(example, pricer, robust, machine), title)
    return WholeDescender(pricer, robust, machine)


class WholeDescender(Descender):
    """A line search needs the loss as a function. So each program holds whole surfaces, padded to a usual shape."""

    def __init__(self, pricer: Pricer, robust: Any, machine: Machine) -> None:
        self.shared, self.machine, self.memory = (
            (pricer, robust),
            machine,
            min(machine.memory, _BYTES_PER_SEAT),
        )
        self.identity = current_identity()  # It compiles only once it knows the shapes.
        self.seats = (
            1 if machine.on_cpu else max(1, min(_ACCELERATOR_SEATS, int(machine.memory // _BYTES_PER_SEAT)))
        )

    def run(
        self, jobs: Iterator[tuple[Tag, Job, LiveQuotes]], on_iteration: Callable[[float], None] | None = None
    ) -> Iterator[tuple[Tag, End, np.ndarray]]:
        by_shape: dict[tuple[int, ...], list[Any]] = collections.defaultdict(list)
        for tag, job, quotes in jobs:
            places = Layout.by_value(quotes.maturity, np.arange(len(quotes.maturity)))
            places = places.padded(places.usual_shape)
            surface = Surface(
                quotes.maturity, np.exp(quotes.log_strike), 1.0, quotes.implied_vol, quotes.weight
            )
            by_shape[places.shape].append((tag, places, (job, gather(surface, places))))
            if len(by_shape[places.shape]) == self.seats * len(self.machine.devices):
                yield from self._run_together(by_shape.pop(places.shape), on_iteration)
        for waiting in by_shape.values():
            yield from self._run_together(waiting, on_iteration)

    def _run_together(
        self, waiting: list[Any], on_iteration: Callable[[float], None] | None
    ) -> Iterator[tuple[Any, End, np.ndarray]]:
        job, surface = example = waiting[0][-1]
        rows = np.stack([packed(work) for *_, work in waiting])
        seats = 1 if len(waiting) == 1 else self.seats
        rows = np.resize(rows, (seats * len(self.machine.devices), rows.shape[1]))
        task = Task(
            _descend_each,
            (Packing.of(example),),
            self.shared,
            (rows,),
            "a fit of this size by this optimiser",
        )
        with keyed_on(self.identity):
            program = compile_task(task, self.machine)
        results = np.asarray(program.call(self.shared, (rows,)))
        packing = Packing.of((End(job.approach, fit_like(job.search.start)), surface.implied_vol))
        for (tag, places, _), row in zip(waiting, results, strict=False):
            end, errors = packing.unpack(row)
            if on_iteration:
                on_iteration(float(end.fit.rmse))
            yield tag, end, errors[places.real][np.argsort(places.source[places.real])]


def _descend_each(packing: Packing, shared: tuple[Pricer, Any], rows: Array) -> Array:
    def one(row: Array) -> Array:
        job, surface = packing.unpack(row)
        search, first = job.begin()
        state, errors, _ = descend(Problem(search, surface, *shared), first)
        return packed((End.of(search, state, jnp.max(jnp.abs(errors))), errors))

    return mapped(one)(rows)
