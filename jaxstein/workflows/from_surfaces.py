"""`calibrate_batch`: many surfaces, with or without a journal."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.base.messages import Refusal, warn
from jaxstein.calibration.batch.fits import DEFAULT_STARTS, Request, Start, fit_surfaces, start_for
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.batch.stages import Resources
from jaxstein.calibration.checks import warn_of, with_reports
from jaxstein.calibration.fit import Status, warn_of_precision
from jaxstein.calibration.problem import with_tails
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.surface import Surface, unstacked
from jaxstein.calibration.training import vol_errors
from jaxstein.model.catalogue import part_names
from jaxstein.runtime.identity import users_parts
from jaxstein.store.formats import Record, iso_date
from jaxstein.store.identity import Item, key_of
from jaxstein.store.journal import read_manifest
from jaxstein.store.outcomes import has_fit, read_outcome
from jaxstein.store.records import make_record, part_of
from jaxstein.workflows.config_keys import method_table
from jaxstein.workflows.history.fitting import Progress, Work, fit_history
from jaxstein.workflows.history.settings import as_options, described

# In volatility, by the float's bits: far above what another order of sums would change.
_SAME_ERRORS = {64: 1e-6, 32: 1e-3}


def calibrate_batch(
    model: Start,
    surfaces: Sequence[Surface] | Surface,
    *,
    starts: int = DEFAULT_STARTS,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    on_result: Callable[[Outcome], None] | None = None,
    journal: str | os.PathLike[str] | None = None,
    quote_dates: Sequence[Any] | None = None,
    executor: Any = None,
    targets: Sequence[Any] = (),
    **options: Any,
) -> list[Outcome]:
    """Calibrate many surfaces, of any shapes.

    Args:
        model: the start: a model, a function from a surface to one, or None for `initial_model`.
        surfaces: a list of concrete ones, or one whose first axis counts them. A bad one gets `Status.INVALID`, and changes
            no other result.
        starts: how many starting points to try on each surface, keeping the best fit.
        memory: bytes of working memory per device; by default most of an accelerator's, or 1 GiB.
        devices: all of this process's by default.
        on_result: called with each `Outcome` as it finishes.
        journal: a folder like the command line's `--out`, which keeps each fit as it finishes. A surface
            that it already holds is not fitted again, unless its model now gives other prices, as after an edit
            to a class of your own. It cannot see other changes to a function, such as to an optimiser.
            Options that are left out are the journal's own.
        quote_dates: for the journal, a date for each surface. A date's new quotes then replace its fit, and
            `load_model` finds it.
        executor: a `concurrent.futures.Executor` or a Dask client, whose workers then do the fitting.
        targets: as for `calibrate`: one list for all surfaces, or a list of lists with one for each.
        options: the other keyword arguments of `calibrate`.

    Returns:
        An `Outcome` for each surface, in order.

    Raises:
        ValueError: naming an invalid setting, or a journal with other settings.
        RuntimeError: if the executor breaks.

    Example:
        >>> model = js.rough_stein_stein(x0=0.15, theta=0.2, kappa=-1.2, nu=0.3, rho=-0.7, hurst=0.3)
        >>> maturity, strike = [[0.25], [1.0], [2.0]], [80, 90, 100, 110, 120]
        >>> surface = js.Surface(maturity, strike, 100, js.implied_vol(model, strike, maturity, 100))
        >>> outcomes = js.calibrate_batch(None, [surface, surface.replace(forward=-1.0)])
        >>> [outcome.status.name for outcome in outcomes]
        ['CONVERGED', 'INVALID']
    """
    surfaces = unstacked(surfaces) if isinstance(surfaces, Surface) else surfaces
    stored = ((journal is not None and read_manifest(Path(journal))) or {}).get("settings", {})
    chosen = FitSettings(**as_options(stored, has_prior=options.get("prior") is not None) | options)
    # A history that began without tails goes on without them.
    adds_tails, own = bool(stored.get("tails", True)), _for_each(targets, len(surfaces))
    resources = Resources(starts, memory, devices, checked=journal is not None, executor=executor)
    if journal is None:
        if quote_dates is not None:
            warn("quote_dates is not used: it needs a journal")
        found = {}
        requests = {i: Request(model, surface, own[i], adds_tails=True) for i, surface in enumerate(surfaces)}
        for outcome, _ in fit_surfaces(requests, chosen, resources):
            found[outcome.position] = outcome
            if on_result:
                on_result(outcome)
        outcomes = [found[position] for position in range(len(surfaces))]
    else:
        work = _work(model, surfaces, own, quote_dates, chosen, resources, adds_tails)
        with fit_history(work, Path(journal), _Callback(on_result)) as (records, _):
            outcomes = list(map(functools.partial(_outcome, model), records, surfaces))
        for position, outcome in enumerate(outcomes):
            if fit := outcome.fit:
                each = with_tails(own[position], fit.model, chosen.fixed) if adds_tails else own[position]
                outcomes[position] = outcome._replace(fit=with_reports(fit, surfaces[position], each, chosen))
    warn_of(
        [(outcome.fit, surface) for outcome, surface in zip(outcomes, surfaces, strict=True) if outcome.fit]
    )
    warn_of_precision([outcome.fit for outcome in outcomes if outcome.fit])
    return outcomes


def _for_each(targets: Sequence[Any], count: int) -> Sequence[Sequence[Any]]:
    if not isinstance(targets, list | tuple) or not any(isinstance(each, list | tuple) for each in targets):
        return [targets] * count
    if len(targets) != count:
        raise Refusal(f"targets must have one list for each surface, got {len(targets)} for {count}")
    return targets


class _Callback(Progress):
    def __init__(self, on_result: Callable[[Outcome], None] | None) -> None:
        self.on_result = on_result

    def fitted(self, record: Record, outcome: Outcome) -> None:
        if self.on_result:
            self.on_result(outcome)


def _work(
    model: Start,
    surfaces: Sequence[Surface],
    targets: Sequence[Sequence[Any]],
    quote_dates: Sequence[Any] | None,
    options: FitSettings,
    resources: Resources,
    adds_tails: bool,
) -> Work:
    dates = [None] * len(surfaces) if quote_dates is None else list(map(iso_date, quote_dates))
    if len(dates) != len(surfaces):
        raise Refusal(f"quote_dates must have one date per surface, got {len(dates)} for {len(surfaces)}")
    items = [
        Item(surface if isinstance(surface, Surface) else "it is not a jaxstein.Surface", date, "", own)
        for surface, date, own in zip(surfaces, dates, targets, strict=True)
    ]
    keys = list(map(key_of, items))
    items = [item._replace(source=f"surface {key[:8]}") for item, key in zip(items, keys, strict=True)]
    method = method_table(options.method, options.quadrature)

    def record(outcome: Outcome, gap: float) -> Record:
        part, errors = part_of(items[outcome.position], outcome)
        return make_record(part, outcome._replace(errors=errors), method, gap)

    def request(item: Item) -> Request:
        assert not isinstance(item.surface, str)
        return Request(model, item.surface, item.targets, adds_tails=adds_tails)

    start = {"kernel": "fractional", "curve": "drift"} if model is None else model
    settings = described(
        start,
        options,
        starts=resources.starts,
        optimizer="custom" if options.optimizer else "gauss_newton",
        overlay=False,
    )
    holds = functools.partial(_still_holds, model, surfaces, options)
    return Work(items, keys, settings, request, options, resources, record, {}, holds)


def _still_holds(
    model: Start, surfaces: Sequence[Surface], options: FitSettings, record: Record, position: int
) -> bool:
    """Can a kept fit be used? The settings cannot show a formula of the user's own, so such a fit is priced again."""
    if record["model"] and not has_fit(record):
        return False
    pricer = options.method, options.quadrature
    if record["model"] is None or not (callable(model) or users_parts((model, pricer))):
        return True
    kept = _outcome(model, record, surfaces[position])
    assert kept.fit is not None and kept.errors is not None
    if (
        not users_parts((kept.fit.model, pricer))
        and part_names(kept.fit.model).items() <= record["model"].items()
    ):
        return True
    errors = np.asarray(vol_errors(kept.fit.model, surfaces[position], *pricer))
    return bool(np.abs(errors - kept.errors).max() < _SAME_ERRORS[precision().bits])


def _outcome(model: Start, record: Record, surface: Surface) -> Outcome:
    if has_fit(record):
        return read_outcome(record, start_for(model, surface), surface.shape)
    return Outcome(record["surface"], Status[record["status"].upper()], record["reason"], None, None)
