"""From quotes and a config to saved results: all that `jaxstein calibrate` does but print."""

import dataclasses
import functools
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxstein.base.messages import Refusal, warn
from jaxstein.base.module import with_fields
from jaxstein.calibration.batch.fits import Request, Start, fit_surfaces
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.batch.stages import Resources
from jaxstein.calibration.checks import with_reports
from jaxstein.calibration.overlay.fit import USUAL_TOLERANCE, overlay_and_notes
from jaxstein.calibration.targets.variance import VarianceSwaps, VixFutures
from jaxstein.calibration.training import vol_errors
from jaxstein.market.part import Part
from jaxstein.market.quotes import Quotes
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.targets import read_targets
from jaxstein.report import tables
from jaxstein.runtime.cluster.peers import Peers, jax_peers
from jaxstein.runtime.files import write_together
from jaxstein.store import quote_store
from jaxstein.store.formats import Record, format_for
from jaxstein.store.identity import Item, key_of, settings_digest
from jaxstein.store.journal import LINES, MANIFEST, in_order
from jaxstein.store.losses import loss_record
from jaxstein.store.outputs import check_output, to_csv
from jaxstein.store.records import add_targets, make_record, model_warnings, saved, with_overlay
from jaxstein.workflows.config import Config, ConfigSource, load_config
from jaxstein.workflows.first_release import adopted_keys
from jaxstein.workflows.history import OtherSettings, Progress, Work, fit_history
from jaxstein.workflows.saved_fit import FIT_FILES, comparison_files, errors_of, write_fit

SUMMARY_FILES = ("fits.csv", "history.png", "report.html")
_TERM_QUOTES = VarianceSwaps, VixFutures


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
    peers = jax_peers()
    with peers.together():
        folder = None if out is None else Path(out)
        settings = load_config(config, history=folder)
        if any(
            getattr(ReadSettings(**settings.quotes), name) != getattr(ReadSettings(), name)
            for name in settings.quotes
        ):
            warn("the config's [quotes] table is not used here: pass its keys to read_quotes")
        records = fit_quotes(quotes, settings, folder, memory, Progress(), peers, executor)
    for message in model_warnings([record for record in records if record["model"]]):
        warn(message)
    return list(map(saved, records))


def fit_quotes(
    quotes: Quotes,
    config: Config,
    out: Path | None,
    memory: float | None,
    progress: Progress,
    peers: Peers,
    executor: Any,
) -> list[Record]:
    parts = quotes.parts()
    targets = _targets(parts, config)
    resources = Resources(
        config.calibration["starts"], memory, checked=True, on_ready=progress.ready, executor=executor
    )
    if len(parts) > 1:
        return _batch(quotes, parts, targets, config, out, resources, progress, peers)
    if out:
        check_output(out, FIT_FILES, quotes)
    if out and any(peers.exchange((out / MANIFEST).exists())):
        try:
            return _batch(quotes, parts, targets, config, out, resources, progress, peers)
        except OtherSettings:
            if peers.count > 1:
                raise
            progress.warn(f"{out} holds a batch with other settings, so this fit does not join its history")
    if peers.count > 1:
        raise Refusal("one surface cannot be shared between processes")
    surface = parts[0].surface(config.calibration["weights"])
    progress.begun(0, 1)
    resources = resources._replace(alone=True)
    [prior] = config.priors_on([parts[0].quote_date])
    request = Request(functools.partial(config.start, prior=prior), surface, targets[0], prior)
    [(outcome, gap)] = fit_surfaces({0: request}, config.fit_settings(), resources)
    record = _record(parts[0], config, outcome, gap)
    progress.fitted(record, outcome)
    if out and record["model"] and outcome.errors is not None:
        write_fit(out, quotes, record, errors_of(record, quotes) if "overlay" in record else outcome.errors)
    return [record]


def _record(part: Part, config: Config, outcome: Outcome, pricing_error: float) -> Record:
    record, settings = make_record(part, outcome, config.method, pricing_error), config.calibration
    if not (record["model"] and outcome.fit):
        return record
    surface, fit = part.surface(settings["weights"]), outcome.fit
    record["journal"] = {"minimised": loss_record(fit, surface)}
    if not settings["overlay"]:
        return record
    pricer = fit.settings.pricer
    model, notes = overlay_and_notes(
        fit.model, surface, settings["keep"], USUAL_TOLERANCE, part.tails(1.0), pricer
    )
    record = with_overlay(record, part, model, np.asarray(vol_errors(model, surface, *pricer)), notes)
    if any(isinstance(target, VixFutures) for target in fit.targets or ()):
        notes.append(
            "the errors of the VIX futures are those without the overlay, with which they have no price"
        )
    others = [target for target in fit.targets or () if not isinstance(target, VixFutures)]
    record.get("targets", {}).pop(VarianceSwaps.name, None)
    add_targets(
        record,
        with_reports(
            with_fields(fit, model=model, targets=None, target_errors=None, strip=None),
            surface,
            others,
            fit.settings,
        ),
    )
    return record


def _targets(parts: list[Part], config: Config) -> list[list[Any]]:
    """For each surface."""
    settings, note = config.calibration, logging.getLogger("jaxstein").warning
    found: list[list[Any]] = [[part.tails(settings["tails"])] if settings["tails"] else [] for part in parts]
    for kind in _TERM_QUOTES:
        if path := settings[kind.name]:
            for own, target in zip(
                found, read_targets(path, kind, parts, ReadSettings(**config.quotes), note), strict=True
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
    peers: Peers,
) -> list[Record]:
    if out:
        check_output(out, (MANIFEST, LINES, *SUMMARY_FILES), quotes)
    settings, options = config.calibration, config.fit_settings()
    options = dataclasses.replace(options, tolerance=settings["batch_tolerance"] or options.tolerance)
    priors = config.priors_on([part.quote_date for part in parts])
    items = [
        _item(part, settings["weights"])._replace(targets=own, prior=prior)
        for part, own, prior in zip(parts, targets, priors, strict=True)
    ]
    # An overlay depends on the spreads too.
    keys = [
        key_of(item, *(part.columns[side] for side in ("bid_vol", "ask_vol") if settings["overlay"]))
        for item, part in zip(items, parts, strict=True)
    ]
    optimizer = options.optimizer and [settings["optimizer"], settings["learning_rate"]]
    # What the files hold is part of each date's key, so that they can grow.
    extras: dict[str, Any] = {kind.name: True for kind in _TERM_QUOTES if settings[kind.name]}
    extras |= {name: settings[name] for name in ("tails", "overlay", "keep") if settings[name]}
    digest = settings_digest(
        config.model, options, settings["starts"], optimizer, settings["weights"], extras
    )

    def start(item: Item) -> Start:
        return functools.partial(config.start, prior=item.prior)

    def record(outcome: Outcome, gap: float) -> Record:
        return _record(parts[outcome.position], config, outcome, gap)

    def keep_quotes() -> None:
        if out and peers.index == 0:
            quote_store.store(out, quotes, keys)

    version = 4 if extras else 3 if config.preset else max(2, format_for(config.model))
    work = Work(items, keys, digest, start, options, resources, record, version, config.preset)
    adopter = functools.partial(adopted_keys, parts, keys, config)
    with fit_history(work, out, peers, progress, adopter, prepare=keep_quotes) as (records, history):
        if out and peers.index == 0:
            write_summary(history, out)
            if len(parts) == 1 and records[0]["model"]:
                write_together(comparison_files(out, quotes, records[0], errors_of(records[0], quotes))[0])
    return records


def _item(part: Part, weights: str) -> Item:
    try:
        return Item(part.surface(weights), part.quote_date, part.source)
    except QuoteError as error:
        return Item(str(error), part.quote_date, part.source)


def write_summary(history: list[Record], out: Path) -> None:
    from jaxstein.report.pages import history_page

    records = in_order(history)
    table = tables.batch_table(records)
    contents: tuple[str | bytes, ...] = to_csv(table), *history_page(records, table, out)
    write_together({out / name: content for name, content in zip(SUMMARY_FILES, contents, strict=True)})
