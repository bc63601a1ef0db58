"""From quotes and a config to saved results: all that `jaxstein calibrate` does but print."""

import dataclasses
import functools
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxstein.base.messages import warn
from jaxstein.calibration.batch.chunks import Resources, fit_surfaces
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.batch.request import Request
from jaxstein.calibration.checks import Checks
from jaxstein.calibration.overlay.fit import USUAL_TOLERANCE, fit_with_overlay
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.targets.target import MARKET_TARGETS
from jaxstein.calibration.targets.variance import TermQuotes
from jaxstein.calibration.training import vol_errors
from jaxstein.market.part import Part
from jaxstein.market.quotes import Quotes
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.targets import read_targets
from jaxstein.market.vix_chain import read_vix_chain
from jaxstein.model.stein_stein import SteinStein
from jaxstein.report import tables
from jaxstein.runtime.files import write_together
from jaxstein.store import quote_store
from jaxstein.store.formats import Record, iso_date
from jaxstein.store.identity import Item, key_of
from jaxstein.store.journal import LINES, MANIFEST, in_order, is_history
from jaxstein.store.losses import loss_record
from jaxstein.store.outputs import check_output, sources_of, to_csv
from jaxstein.store.records import make_record, model_warnings, saved, with_overlay
from jaxstein.workflows.config import Config, ConfigSource, load_config
from jaxstein.workflows.history.fitting import Progress, Work, fit_all, fit_history
from jaxstein.workflows.history.settings import described
from jaxstein.workflows.saved_fit import FIT_FILES, comparison_files, errors_of, would_displace, write_fit

SUMMARY_FILES = ("fits.csv", "history.png", "report.html")


def calibrate_quotes(
    quotes: Quotes,
    config: ConfigSource = None,
    out: str | os.PathLike[str] | None = None,
    *,
    memory: float | None = None,
    executor: Any = None,
) -> list[Record]:
    """Fit every surface of `quotes`, and save the results, as `jaxstein calibrate` does.

    Args:
        quotes: from `read_quotes`.
        config: a TOML file, or its tables as a dict, such as `{"preset": "close"}`. Its [quotes] table is for `read_quotes`.
        out: a folder for one surface's fit and report, or for the journal of several, which a later
            call resumes or adds to.
        memory: bytes of working memory per device; by default most of an accelerator's, or 1 GiB.
        executor: a `concurrent.futures.Executor` or a Dask client, whose workers then do the fitting.

    Returns:
        For each surface, the dict that `fit.json` holds.

    Raises:
        ValueError: naming a bad setting, or a folder that holds a batch with other settings.
        OSError: if the results cannot be written.
    """
    folder = None if out is None else Path(out)
    dates = quotes.surfaces.quote_date.dropna()
    settings = load_config(
        config, history=folder, quote_date=iso_date(dates.iloc[0]) if len(dates) == 1 else None
    )
    if any(
        getattr(ReadSettings(**settings.quotes), name) != getattr(ReadSettings(), name)
        for name in settings.quotes
        if all(name not in preset.get("quotes", {}) for preset in settings.presets.values())
    ):
        warn("the config's [quotes] table is not used here: pass its keys to read_quotes")
    records = fit_quotes(quotes, settings, folder, memory, Progress(), executor)
    for message in model_warnings([record for record in records if record["model"]]):
        warn(message)
    return list(map(saved, records))


def fit_quotes(
    quotes: Quotes,
    config: Config,
    out: Path | None,
    memory: float | None,
    progress: Progress,
    executor: Any,
) -> list[Record]:
    parts = quotes.parts()
    targets = _targets(parts, config)
    resources = Resources(
        config.calibration["starts"], memory, checked=True, on_ready=progress.ready, executor=executor
    )
    inputs = [*(config.calibration[name] for name in MARKET_TARGETS), config.quotes.get("dividends")]
    if out:
        check_output(
            out,
            (*FIT_FILES, MANIFEST, LINES, *SUMMARY_FILES),
            [*sources_of(quotes), *(each for each in inputs if isinstance(each, str | Path))],
        )
    if len(parts) > 1 or (out and is_history(out)):
        return _batch(quotes, parts, targets, config, out, resources, progress)
    surface = parts[0].surface(config.calibration["weights"])
    progress.begun(0, 1)
    request = _request(
        [surface], config, config.fit_settings(), targets, config.priors_on([parts[0].quote_date])
    )
    [ended] = fit_surfaces(request, [0], resources)
    [(outcome, checks)] = ended.outcomes(request)
    record = _record(parts[0], config, outcome, checks)
    progress.fitted(record, outcome)
    if out and would_displace(record, out):
        progress.note(f"{out} keeps its converged fit: choose another folder to write this one")
    elif out and record["model"] and outcome.errors is not None:
        write_fit(out, quotes, record, errors_of(record, quotes) if "overlay" in record else outcome.errors)
        progress.note(f"wrote {', '.join(FIT_FILES)} in {out}")
    return [record]


def _request(
    surfaces: list[Any],
    config: Config,
    settings: FitSettings,
    targets: list[list[Any]],
    priors: list[SteinStein | None],
) -> Request:
    starts: list[Any] = (
        [functools.partial(config.start, prior=prior) for prior in priors] if config.prior else [config.model]
    )
    return Request(
        surfaces,
        settings,
        starts,
        targets if any(targets) else [()],
        priors if any(priors) else [None],
        adds_tails=False,
    )


def _record(part: Part, config: Config, outcome: Outcome, checks: Checks) -> Record:
    record, settings = make_record(part, outcome, config.method, checks), config.calibration
    if not (record["model"] and outcome.fit):
        return record
    surface, fit = outcome.fit.surface, outcome.fit
    record["journal"] = {"minimised": loss_record(fit, surface)}
    if not settings["overlay"]:
        return record
    overlaid, notes = fit_with_overlay(
        fit, surface, settings["keep"], USUAL_TOLERANCE, part.tails(1.0), fit.settings.pricer
    )
    errors = np.asarray(vol_errors(overlaid.model, surface, *fit.settings.pricer))
    return with_overlay(record, part, overlaid, errors, notes)


def _targets(parts: list[Part], config: Config) -> list[list[Any]]:
    """For each surface."""
    settings, note = config.calibration, logging.getLogger("jaxstein").warning
    found: list[list[Any]] = [[part.tails(settings["tails"])] if settings["tails"] else [] for part in parts]
    for name, kind in MARKET_TARGETS.items():
        if path := settings[name]:
            if len({part.underlying for part in parts} - {""}) > 1:
                raise QuoteError(
                    f"{path} is of one underlying, and the quotes are of several: pick one with --underlying"
                )
            read: Any = read_targets if issubclass(kind, TermQuotes) else read_vix_chain
            for own, target in zip(
                found, read(path, kind, parts, ReadSettings(**config.quotes), note), strict=True
            ):
                own += [target] if target else []
    return found


def _batch(
    quotes: Quotes,
    parts: list[Part],
    targets: list[list[Any]],
    config: Config,
    out: Path | None,
    resources: Resources,
    progress: Progress,
) -> list[Record]:
    settings, options = config.calibration, config.fit_settings()
    options = dataclasses.replace(options, tolerance=settings["batch_tolerance"] or options.tolerance)
    priors = config.priors_on([part.quote_date for part in parts])
    items = [
        _item(part, settings["weights"])._replace(targets=own)
        for part, own in zip(parts, targets, strict=True)
    ]
    # An overlay depends on the spreads too, and a saved fit on its dividends.
    keys = [
        key_of(
            item,
            *(part.columns[side] for side in ("bid_vol", "ask_vol") if settings["overlay"]),
            np.array(part.dividends),
        )
        for item, part in zip(items, parts, strict=True)
    ]
    # What the files hold is part of each date's key, so that they can grow.
    others = {name: bool(settings[name]) for name in MARKET_TARGETS}
    others |= {
        name: settings[name] for name in ("starts", "weights", "tails", "overlay", "keep", "optimizer")
    }
    others |= {"learning_rate": settings["learning_rate"]} if settings["optimizer"] == "adam" else {}

    def record(outcome: Outcome, checks: Checks) -> Record:
        return _record(parts[outcome.position], config, outcome, checks)

    work = Work(
        items,
        keys,
        described(config.model, options, **others),
        _request([item.surface for item in items], config, options, targets, priors),
        resources,
        record,
        config.presets,
    )
    if not out:
        return fit_all(work, progress)
    with fit_history(work, out, progress, lambda: quote_store.store(out, quotes, keys)) as (records, history):
        write_summary(history, out)
        progress.note(f"wrote {', '.join(SUMMARY_FILES)} in {out}")
        if len(parts) == 1 and records[0]["model"] and not would_displace(records[0], out):
            write_together(comparison_files(out, quotes, records[0], errors_of(records[0], quotes))[0])
    return records


def _item(part: Part, weights: str) -> Item:
    try:
        return Item(part.surface(weights), part.quote_date, part.source, underlying=part.underlying)
    except QuoteError as error:
        return Item(str(error), part.quote_date, part.source, underlying=part.underlying)


def write_summary(history: list[Record], out: Path) -> None:
    from jaxstein.report.pages import history_page

    records = in_order(history)
    table = tables.batch_table(records)
    contents: tuple[str | bytes, ...] = to_csv(table), *history_page(records, table, out)
    write_together({out / name: content for name, content in zip(SUMMARY_FILES, contents, strict=True)})
