"""`calibrate_batch`: many surfaces, with or without a journal."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.base.messages import Refusal, warn
from jaxstein.calibration.batch.chunks import DEFAULT_STARTS, Resources, fit_surfaces
from jaxstein.calibration.batch.fits import Fits, gathered
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.batch.request import Request, Start, own
from jaxstein.calibration.checks import Checks, warn_of
from jaxstein.calibration.fit import Status
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.start import with_usual_parts
from jaxstein.calibration.surface import Surface, Surfaces
from jaxstein.calibration.training import vol_errors
from jaxstein.model.catalogue import part_names
from jaxstein.runtime.identity import users_parts
from jaxstein.store.formats import Record, iso_date
from jaxstein.store.identity import Item, key_of
from jaxstein.store.journal import read_manifest
from jaxstein.store.outcomes import has_fit, read_outcome
from jaxstein.store.records import make_record, model_warnings, part_of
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
) -> Fits:
    """Calibrate many surfaces, of any shapes.

    Args:
        model: the start: None for `initial_model`, or a dict of its keywords; a model; a stacked model with a set for each
            surface, such as yesterday's `fits.model`; or a function from a surface to a model, which is slower.
        surfaces: one whose first axis counts them, or a list. They must be concrete. A bad one gets `Status.INVALID`, and changes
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
        A `Fits`: stacked results, and a sequence with an `Outcome` for each surface.

    Raises:
        ValueError: naming an invalid setting, or a journal with other settings.
        RuntimeError: if the executor breaks.

    Example:
        >>> model = js.rough_stein_stein(x0=0.15, theta=0.2, kappa=-1.2, nu=0.3, rho=-0.7, hurst=0.3)
        >>> maturity, strike = [[0.25], [1.0], [2.0]], [80, 90, 100, 110, 120]
        >>> surface = js.Surface(maturity, strike, 100, js.implied_vol(model, strike, maturity, 100))
        >>> fits = js.calibrate_batch(None, [surface, surface.replace(forward=-1.0)])
        >>> fits.converged.tolist(), fits[1].status.name
        ([True, False], 'INVALID')
    """
    surfaces = Surfaces(surfaces) if isinstance(surfaces, Surface) else list(surfaces)
    stored = ((journal is not None and read_manifest(Path(journal))) or {}).get("settings", {})
    chosen = FitSettings(**as_options(stored, has_prior=options.get("prior") is not None) | options)
    # A history that began without tails goes on without them.
    request = Request(
        surfaces, chosen, [model], _lists(targets, len(surfaces)), adds_tails=bool(stored.get("tails", True))
    )
    resources = Resources(
        starts, memory, devices, journal is not None, is_watched=bool(on_result), executor=executor
    )
    if journal is not None:
        return _with_journal(request, resources, Path(journal), quote_dates, on_result)
    if quote_dates is not None:
        warn("quote_dates is not used: it needs a journal")
    chunks = []
    for ended in fit_surfaces(request, range(len(surfaces)), resources):
        chunks.append(ended)
        if on_result:
            for outcome, _ in ended.outcomes(request):
                on_result(outcome)
    parts = [part for ended in chunks for part in ended.parts]
    warn_of([part[:2] for part in parts], [ended.findings for ended in chunks])
    refused = {position: outcome for ended in chunks for position, outcome in ended.refused.items()}
    return gathered(len(surfaces), parts, refused, request.with_reports)


def _with_journal(
    request: Request,
    resources: Resources,
    journal: Path,
    quote_dates: Sequence[Any] | None,
    on_result: Callable[[Outcome], None] | None,
) -> Fits:
    with fit_history(_work(request, resources, quote_dates), journal, _Callback(on_result)) as (records, _):
        outcomes = [_outcome(request, record) for record in records]
    for message in model_warnings([record for record in records if record["model"]]):
        warn(message)
    return Fits(
        each._replace(fit=each.fit and request.with_reports(each.position, each.fit)) for each in outcomes
    )


def _lists(targets: Sequence[Any], count: int) -> Sequence[Sequence[Any]]:
    """One for each surface, or one for all."""
    if not isinstance(targets, list | tuple) or not any(isinstance(each, list | tuple) for each in targets):
        return [targets]
    if len(targets) != count:
        raise Refusal(f"targets must have one list for each surface, got {len(targets)} for {count}")
    return targets


class _Callback(Progress):
    def __init__(self, on_result: Callable[[Outcome], None] | None) -> None:
        self.on_result = on_result

    def fitted(self, record: Record, outcome: Outcome) -> None:
        if self.on_result:
            self.on_result(outcome)


def _work(request: Request, resources: Resources, quote_dates: Sequence[Any] | None) -> Work:
    surfaces, options, [model] = request.surfaces, request.settings, request.starts
    dates = [None] * len(surfaces) if quote_dates is None else list(map(iso_date, quote_dates))
    if len(dates) != len(surfaces):
        raise Refusal(f"quote_dates must have one date per surface, got {len(dates)} for {len(surfaces)}")
    items = [
        Item(
            surface if isinstance(surface, Surface) else "it is not a jaxstein.Surface",
            date,
            "",
            own(request.targets, position),
        )
        for position, (surface, date) in enumerate(zip(surfaces, dates, strict=True))
    ]
    keys = list(map(key_of, items))
    items = [item._replace(source=f"surface {key[:8]}") for item, key in zip(items, keys, strict=True)]
    method = method_table(options.method, options.quadrature)

    def record(outcome: Outcome, checks: Checks) -> Record:
        part, errors = part_of(items[outcome.position], outcome)
        # No reader has said that the quotes' variance falls.
        return make_record(part, outcome._replace(errors=errors), method, checks) | {
            "largest_fall": checks.fall
        }

    start = with_usual_parts(model or {}) if model is None or isinstance(model, Mapping) else model
    settings = described(
        start,
        options,
        starts=resources.starts,
        optimizer="custom" if options.optimizer else "gauss_newton",
        overlay=False,
    )
    return Work(
        items, keys, settings, request, resources, record, {}, functools.partial(_still_holds, request)
    )


def _still_holds(request: Request, record: Record, position: int) -> bool:
    """Can a kept fit be used? The settings cannot show a formula of the user's own, so such a fit is priced again."""
    if record["model"] and not has_fit(record):
        return False
    pricer, [model] = request.settings.pricer, request.starts
    if record["model"] is None or not (callable(model) or users_parts((model, pricer))):
        return True
    kept = _outcome(request, record | {"surface": position})
    assert kept.fit is not None and kept.errors is not None
    if (
        not users_parts((kept.fit.model, pricer))
        and part_names(kept.fit.model).items() <= record["model"].items()
    ):
        return True
    errors = np.asarray(vol_errors(kept.fit.model, request.surfaces[position], *pricer))
    return bool(np.abs(errors - kept.errors).max() < _SAME_ERRORS[precision().bits])


def _outcome(request: Request, record: Record) -> Outcome:
    if has_fit(record):
        return read_outcome(
            record, request.start_of(record["surface"]), request.surfaces[record["surface"]].shape
        )
    return Outcome(record["surface"], Status[record["status"].upper()], record["reason"], None, None)
