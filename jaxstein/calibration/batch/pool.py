"""Descents on surfaces of any shapes, whose rows share sheets. One that ends makes room for the next."""

import bisect
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.base.grouping import Rows
from jaxstein.base.module import with_fields
from jaxstein.base.packing import packed
from jaxstein.calibration.batch.jobs import Descender, End, Job, Tag
from jaxstein.calibration.batch.row_programs import RowPrograms, RowTasks
from jaxstein.calibration.batch.row_steps import Evaluation, Quoted, Report
from jaxstein.calibration.layout import LiveQuotes
from jaxstein.runtime.devices import Machine
from jaxstein.runtime.resident import Mirror, uploaded

# Enough that a step serves many surfaces. One surface alone takes as many as it needs.
_USUAL_SHEETS = 4


class RowDescender(Descender):
    def __init__(self, tasks: RowTasks, title: str) -> None:
        self.tasks, self.programs = tasks, RowPrograms.of(tasks, title)
        kept = tasks.evaluation(self.programs.geometry)
        sheet_bytes = 2 * sum(x.size * x.dtype.itemsize for x in kept) / len(tasks.machine.devices)
        working = max(program.memory for program in self.programs[1:])
        self.sheets = max(1, min(_USUAL_SHEETS, int((tasks.machine.memory - working) // sheet_bytes)))
        self.memory = working + self.sheets * sheet_bytes

    def run(
        self, jobs: Iterator[tuple[Tag, Job, LiveQuotes]], on_iteration: Callable[[float], None] | None = None
    ) -> Iterator[tuple[Tag, End, np.ndarray]]:
        pool, waiting = _Pool(self.tasks, self.programs, self.sheets), next(jobs, None)
        while waiting or pool.tenants:
            while waiting and pool.admit(*waiting):
                waiting = next(jobs, None)
            yield from pool.advance(on_iteration)


class _Tenant(NamedTuple):
    tag: Any
    device: int
    places: list[int]  # of its rows: sheet × rows of a device's part + row
    rows: Rows


class _Sheet:
    """The host's arrays for one call, and what the device keeps of its last two. Each device has a part."""

    def __init__(self, blank: Evaluation, machine: Machine) -> None:
        (height, width), dtype = blank.errors.shape, precision().dtype
        self.owners, self.widths = np.zeros((2, height), np.int32)
        self.maturity = np.ones(height, dtype)
        self.cells = Mirror(np.zeros((height, len(Quoted._fields), width), dtype), machine)
        self.last = self.best = uploaded(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), blank), machine)


class _Pool:
    """A surface's rows take increasing places, so its sums have one order whatever else is in the pool."""

    def __init__(self, tasks: RowTasks, programs: RowPrograms, usual_sheets: int) -> None:
        self.tasks, self.programs, self.usual_sheets = tasks, programs, usual_sheets
        self.part = programs.geometry.rows
        devices, dtype = len(tasks.machine.devices), precision().dtype
        seats = devices * tasks.seats
        self.jobs = Mirror(np.zeros((seats, tasks.job.width), dtype), tasks.machine)
        self.states, self.no_sums = uploaded(
            [np.zeros((seats, packing.width), dtype) for packing in (tasks.state, tasks.measure)],
            tasks.machine,
        )
        self.shared = uploaded(tasks.shared, tasks.machine, sliced=False)
        self.fresh, self.improved = np.zeros((2, seats), bool)
        self.occupied = np.zeros(seats, np.int32)
        self.sheets: list[_Sheet] = []
        self.tenants: dict[int, _Tenant] = {}
        self.free_seats = [list(range(tasks.seats)) for _ in range(devices)]
        self.free_places: list[list[int]] = [[] for _ in range(devices)]

    def admit(self, tag: Any, job: Job, quotes: LiveQuotes) -> bool:
        """Returns whether there was room."""
        device = max(range(len(self.free_seats)), key=lambda device: len(self.free_seats[device]))
        if not self.free_seats[device]:
            return False
        (rows, cells), free = quotes.in_rows(self.programs.geometry.width), self.free_places[device]
        is_alone = len(self.free_seats[device]) == self.tasks.seats
        while len(free) < rows.count and (is_alone or len(self.sheets) < self.usual_sheets):
            self._add_sheet()
        if len(free) < rows.count:
            return False
        own_seat, tenant = (
            self.free_seats[device].pop(),
            _Tenant(tag, device, free[: rows.count], rows),
        )
        del free[: rows.count]
        seat = device * self.tasks.seats + own_seat
        self.tenants[seat], self.jobs[seat], self.fresh[seat], self.occupied[seat] = (
            tenant,
            packed(job),
            True,
            1,
        )

        widths = np.diff(rows.starts)
        for sheet, lines, own in self._spans(tenant):
            sheet.owners[lines], sheet.widths[lines] = own_seat, widths[own]
            sheet.maturity[lines], sheet.cells[lines] = rows.values[own], cells[own]
        return True

    def _add_sheet(self) -> None:
        for free in self.free_places:
            free += range(len(self.sheets) * self.part, (len(self.sheets) + 1) * self.part)
        self.sheets.append(_Sheet(self.tasks.evaluation(self.programs.geometry), self.tasks.machine))

    def _spans(self, tenant: _Tenant) -> Iterator[tuple[_Sheet, np.ndarray, slice]]:
        """Each sheet that holds rows of the tenant, their lines there, and which of its rows they are."""
        start, places = 0, tenant.places
        while start < len(places):
            number = places[start] // self.part
            own = slice(start, bisect.bisect_left(places, (number + 1) * self.part))
            yield self.sheets[number], np.add(places[own], (tenant.device - number) * self.part), own
            start = own.stop

    def advance(self, on_iteration: Callable[[float], None] | None) -> list[tuple[Any, End, np.ndarray]]:
        """One iteration of every tenant, for which the host waits once. Returns those that have ended."""
        programs, machine, sums = self.programs, self.tasks.machine, self.no_sums
        fresh, improved, occupied = uploaded((self.fresh, self.improved, self.occupied), machine)
        seats = self.jobs.current(), self.states, fresh
        for sheet in self.sheets:
            if sheet.widths.any():
                owners, widths, maturity = uploaded((sheet.owners, sheet.widths, sheet.maturity), machine)
                numbers, chain = programs.localise.call(None, (*seats, owners, widths, maturity))
                evaluated = programs.evaluate.call(
                    self.shared, (widths, numbers, maturity, sheet.cells.current())
                )
                sums, sheet.best = programs.sum.call(
                    None, (sums, improved, owners, widths, evaluated, chain, sheet.last, sheet.best)
                )
                _, slopes, errors = evaluated
                sheet.last = Evaluation(errors.each, slopes, chain)
        self.states, results = programs.step.call(None, (*seats, occupied, sums))
        results = np.asarray(results)
        report, is_occupied = Report(*results[:, : len(Report._fields)].T), self.occupied > 0
        self.fresh[:], self.improved[:] = False, report.improved > 0
        if on_iteration:
            on_iteration(float(np.fmin.reduce(report.rmse[is_occupied])))
        ended = np.flatnonzero(is_occupied & (report.ended > 0)).tolist()
        return list(
            map(self._release, ended, self.tasks.end.unpack_each(results[ended, len(Report._fields) :]))
        )

    def _release(self, seat: int, end: End) -> tuple[Any, End, np.ndarray]:
        tenant, pieces = self.tenants.pop(seat), []
        for sheet, lines, _ in self._spans(tenant):
            pieces.append(np.asarray((sheet.last if self.improved[seat] else sheet.best).errors)[lines])
            sheet.widths[lines] = 0
        self.occupied[seat] = 0
        self.free_seats[tenant.device].append(seat % self.tasks.seats)
        for place in tenant.places:
            bisect.insort(self.free_places[tenant.device], place)
        errors = np.concatenate(pieces).ravel()[tenant.rows.cells][tenant.rows.rank]
        if not math.isfinite(end.fit.loss):
            errors = np.full_like(errors, np.nan)
        return tenant.tag, end._replace(fit=with_fields(end.fit, max_error=np.max(np.abs(errors)))), errors
