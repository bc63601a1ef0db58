"""One fit's folder: the fit, its errors, the dropped quotes and the report."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from jaxstein.base.arrays import Numeric
from jaxstein.base.messages import Refusal
from jaxstein.calibration.batch.outcome import Outcome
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
from jaxstein.store.outputs import check_output, to_csv
from jaxstein.store.records import BP, make_record, saved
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
        fit: one fit of a model with built-in parts.
        quotes: those that it was fitted to, as `read_quotes` returned them or as a `Surface`.
        out: the folder. Earlier files are replaced together or not at all.
        method, quadrature: those that it was fitted with.
        weights: what `Quotes.surface` was given. `jaxstein risk` needs it. A `Surface` holds its own.

    Returns:
        The contents of `fit.json`.

    Raises:
        ValueError: if the fit has no valid model, belongs to other quotes, or would overwrite them.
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
    check_output(Path(out), FIT_FILES, quotes)
    errors, gap = (
        np.asarray(each(fit.model, quotes.surface(), method, quadrature))
        for each in (vol_errors, pricing_error)
    )
    if not np.isclose(rmse := np.sqrt(np.mean(errors**2)), fit.rmse, rtol=1e-3, atol=1e-6):
        raise Refusal(
            f"the fit's RMSE is {fit.rmse * BP:.2f} bp, but {rmse * BP:.2f} bp on these quotes: "
            "pass the quotes, method and quadrature that it was fitted with"
        )
    outcome = Outcome(int(quotes.surfaces.index[0]), Status(int(fit.status)), fit.reason, fit, errors)
    record = make_record(quotes.parts()[0], outcome, method_table(method, quadrature), float(gap))
    record["journal"] = {"minimised": loss_record(fit, surface)}
    write_fit(Path(out), quotes, record, errors)
    return saved(record)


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
