"""One fit's folder: the fit, its errors, the dropped quotes and the report."""

import contextlib
import os
from pathlib import Path

import numpy as np
import pandas as pd

from jaxstein.base.arrays import Numeric
from jaxstein.base.messages import Refusal
from jaxstein.base.module import with_fields
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.checks import checks_of
from jaxstein.calibration.fit import Fit, Status
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.calibration.training import pricing_error, vol_errors
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE
from jaxstein.market.quotes import COLUMNS, Quotes, quotes_of
from jaxstein.model.catalogue import model_from_dict, part_names
from jaxstein.model.stein_stein import check_model
from jaxstein.runtime.files import write_together
from jaxstein.store.formats import Record, to_json
from jaxstein.store.losses import LOSS_FILE, for_file, loss_record
from jaxstein.store.models import load_record
from jaxstein.store.outputs import check_output, refuse_history, sources_of, to_csv
from jaxstein.store.records import BP, make_record, saved, with_overlay
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method
from jaxstein.workflows.config_keys import method_table, pricer

FIT_FILES = ("fit.json", "errors.csv", "dropped.csv", LOSS_FILE, "report.html")


def save_fit(
    fit: Fit,
    quotes: Quotes | Surface,
    out: str | os.PathLike[str],
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
    weights: str = "equal",
) -> Record:
    """Write `fit.json`, `errors.csv`, `dropped.csv`, `loss.json` and `report.html`, as `jaxstein calibrate --out` does.

    Args:
        fit: one fit of a model with built-in parts, as `calibrate` or `fit_overlay` returned it.
        quotes: those that it was fitted to, as `read_quotes` returned them or as a `Surface`.
        out: the folder. Earlier files are replaced together or not at all.
        method, quadrature: those that it was fitted with.
        weights: what `Quotes.surface` was given. `jaxstein risk` needs it. A `Surface` holds its own.

    Returns:
        The contents of `fit.json`.

    Raises:
        ValueError: if the fit has no valid model, belongs to other quotes, or would overwrite them, a batch's report,
            or a converged fit while it is not one.
        OSError: if the files cannot be written.
    """
    if not isinstance(fit, Fit):
        raise Refusal(f"fit must be a jaxstein.Fit, got {type(fit).__name__}: save_model saves a model alone")
    check_model(fit.model)
    part_names(fit.model)  # It refuses a part that has no saved form.
    surface = quotes.surface(weights) if isinstance(quotes, Quotes) else quotes
    if not isinstance(quotes, Quotes):
        if weights != "equal":
            raise Refusal("weights is for Quotes: a Surface holds its own")
        check_surface(quotes)
        quotes = quotes_of(quotes)[0]
    refuse_history(Path(out))
    check_output(Path(out), FIT_FILES, sources_of(quotes))
    if would_displace({"converged": bool(fit.converged)}, Path(out)):
        raise Refusal(f"{out} holds a converged fit, and this one is not: choose another folder")
    plain = with_fields(fit.model, overlay=None)
    errors, before = (
        np.asarray(vol_errors(each, quotes.surface(), method, quadrature)) for each in (fit.model, plain)
    )
    rmse, rmse_before = (np.sqrt(np.mean(each**2)) for each in (errors, before))
    if not np.isclose([rmse, rmse_before], fit.rmse, rtol=1e-3, atol=1e-6).any():
        raise Refusal(
            f"the fit's RMSE is {fit.rmse * BP:.2f} bp, but {rmse * BP:.2f} bp on these quotes: "
            "pass the quotes, method and quadrature that it was fitted with"
        )
    beneath = fit
    if fit.model.overlay is not None:
        beneath = with_fields(fit, model=plain, rmse=rmse_before, max_error=np.abs(before).max())
    [part], gap = quotes.parts(), float(pricing_error(plain, quotes.surface(), method, quadrature))
    outcome = Outcome(part.number, Status(int(fit.status)), fit.reason, beneath, before)
    record = make_record(
        part, outcome, method_table(method, quadrature), checks_of(plain, surface, fit.targets or (), gap)
    )
    record["journal"] = {"minimised": loss_record(beneath, surface)}
    if fit.model.overlay is not None:
        record = with_overlay(record, part, fit, errors, [])
    write_fit(Path(out), quotes, record, errors)
    return saved(record)


def would_displace(record: Record, out: Path) -> bool:
    """Is this a failed fit, and that in the folder's `fit.json` a converged one?"""
    with contextlib.suppress(OSError, Refusal):
        return not record["converged"] and bool(load_record(out / FIT_FILES[0]).get("converged"))
    return False


def errors_of(record: Record, quotes: Quotes) -> np.ndarray:
    """The model's less the market's volatilities, for a saved fit of these quotes."""
    model = model_from_dict(record["model"])
    return np.asarray(vol_errors(model, quotes.surface(), *pricer(record["method"])))


def compare_with_market(quotes: Quotes, errors: Numeric) -> pd.DataFrame:
    table, errors = quotes.table[COLUMNS].rename(columns={"implied_vol": "market_vol"}), np.asarray(errors)
    return table.assign(model_vol=table.market_vol + errors, error_bp=errors * BP)


def comparison_files(
    out: Path, quotes: Quotes, record: Record, errors: np.ndarray
) -> tuple[dict[Path, str], pd.DataFrame]:
    """All files but the report, and the table of market against model."""
    comparison = compare_with_market(quotes, errors)
    contents = (
        to_json(saved(record), indent=2),
        to_csv(comparison),
        to_csv(quotes.dropped.drop(columns="surface").astype({"is_call": "boolean"})),
        to_json(for_file(record)),
    )
    return {out / name: content for name, content in zip(FIT_FILES[:-1], contents, strict=True)}, comparison


def write_fit(out: Path, quotes: Quotes, record: Record, errors: np.ndarray) -> None:
    from jaxstein.report.pages import page

    files, comparison = comparison_files(out, quotes, record, errors)
    if "overlay" in record["model"]:
        plain = {key: value for key, value in record["model"].items() if key != "overlay"}
        comparison["vol_before"] = comparison.market_vol + errors_of(record | {"model": plain}, quotes)
    write_together(
        files | {out / FIT_FILES[-1]: page(record, model_from_dict(record["model"]), quotes, comparison)}
    )
