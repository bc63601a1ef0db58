"""The result for one surface as plain data: what `--json` prints and `fit.json` holds."""

import collections
import math
from typing import Any

import jax
import numpy as np

from jaxstein.base.version import VERSION
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.calendar import Fall
from jaxstein.calibration.checks import Checks, bound_warnings, is_idle_at_times, tail_warnings
from jaxstein.calibration.fit import Fit
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.target import MarketTarget
from jaxstein.market.part import Part
from jaxstein.store.formats import FORMAT, Record
from jaxstein.store.identity import Item
from jaxstein.store.models import described, plain_parameters

BP = 1e4
_LISTED_FAILURES = 10
# A fit is poor from this RMSE on, a few half-spreads of an index, unless this share is inside bid and ask.
POOR_BP, _GOOD_SHARE = 30.0, 0.8


def make_record(part: Part, outcome: Outcome, method: dict[str, Any] | None, checks: Checks) -> Record:
    fit, errors = outcome.fit, outcome.errors
    record: Record = {
        "format": FORMAT,
        "version": VERSION,
        "surface": outcome.position,
        "source": part.source,
        "quote_date": part.quote_date,
        **({"underlying": part.underlying} if part.underlying else {}),
        "model": None,
        "rmse_bp": None,
        "max_error_bp": None,
        "converged": False,
        "status": outcome.status.name.lower(),
        "reason": outcome.reason,
        "quotes_used": len(part.columns["strike"]),
        "quotes_dropped": part.drop_counts,
    }
    if fit is None or errors is None or not math.isfinite(fit.loss):
        return record
    record |= {
        "model": described(fit.model),
        "rmse_bp": float(fit.rmse) * BP,
        "max_error_bp": float(fit.max_error) * BP,
        "converged": bool(fit.converged),
        "iterations": int(fit.iterations),
        "unresolved": int(fit.unresolved),
        "standard_errors": _without_nan(plain_parameters(fit.standard_error)),
        "at_bound": [
            name
            for name, flags in plain_parameters(fit.at_bound).items()
            if flags is True or flags and any(flags)
        ],
        "pricing_error_bp": _without_nan(checks.pricing_error * BP),
        "method": method,
        "maturities": _by_maturity(part.columns, errors),
    }
    record["inside_bid_ask"] = _share_inside(part.columns, errors)
    if part.dividends:
        record["dividends"] = [{"time": time, "amount": amount} for time, amount in part.dividends]
    if checks.unseen:
        record["most_unseen"] = checks.unseen
    if record["at_bound"] and checks.fall:
        record["largest_fall"] = list(checks.fall)
    _add_targets(record, fit)
    return record


def with_overlay(record: Record, part: Part, fit: Fit, errors: np.ndarray, notes: list[str]) -> Record:
    """The record of the model that an overlay has made of the fitted one. Its "overlay" keeps the errors from before."""
    overlay = fit.model.overlay
    assert overlay is not None
    before = {key: record[key] for key in ("rmse_bp", "max_error_bp", "inside_bid_ask")}
    rows = [
        old | new | {"rmse_bp_before": old["rmse_bp"]}
        for old, new in zip(record["maturities"], _by_maturity(part.columns, errors), strict=True)
    ]
    record = {key: value for key, value in record.items() if key != "targets"} | {
        "model": described(fit.model),
        "rmse_bp": float(np.sqrt(np.mean(errors**2))) * BP,
        "max_error_bp": float(np.max(np.abs(errors))) * BP,
        "inside_bid_ask": _share_inside(part.columns, errors),
        "maturities": rows,
        "overlay": {"keep": float(overlay.keep), "before": before, "warnings": notes},
    }
    _add_targets(record, fit)
    return record


def _add_targets(record: Record, fit: Fit) -> None:
    rows = {row["maturity"]: row for row in record["maturities"]}
    if fit.targets and (strip := fit.strip) is not None:
        for maturity, swap, listed in zip(
            *(np.asarray(x).tolist() for x in jax.tree.leaves(strip)), strict=True
        ):
            rows[min(rows, key=lambda own: abs(own - maturity))] |= _without_nan(
                {"variance_swap": swap, "listed_strip": listed}
            )
    for target, errors in zip(fit.targets or (), map(np.asarray, fit.target_errors or ()), strict=True):
        if isinstance(target, MarketTarget):
            columns = target.columns(fit.model, (fit.settings or FitSettings()).pricer) | {
                "error_bp": errors * BP
            }
            rows_of_target = zip(*(np.asarray(x).tolist() for x in columns.values()), strict=True)
            found = [dict(zip(columns, row, strict=True)) for row in rows_of_target]
            record.setdefault("targets", {}).setdefault(target.name, []).extend(_without_nan(found))
        elif len(errors):
            for maturity, row in rows.items():
                own = errors[np.isclose(target.maturity, maturity, rtol=1e-6, atol=0)]
                row |= {"wings": len(own), "wings_above_ask": int(np.sum(own > 0))}


def part_of(item: Item, outcome: Outcome) -> tuple[Part, np.ndarray | None]:
    """A bare surface as quotes, and the outcome's errors in their order."""
    columns, errors = dict.fromkeys(("strike",), np.zeros(0)), None
    if isinstance(item.surface, Surface) and outcome.errors is not None:
        arrays = {
            name: np.broadcast_to(x, item.surface.shape).ravel() for name, x in item.surface.arrays().items()
        }
        live = np.flatnonzero(arrays["weight"] > 0)
        order = live[np.lexsort((arrays["strike"][live], arrays["maturity"][live]))]
        columns = dict.fromkeys(("discount", "bid_vol", "ask_vol"), np.full(len(order), np.nan))
        columns |= {name: x[order] for name, x in arrays.items()} | {
            "expiry": np.full(len(order), "NaT", "datetime64[D]")
        }
        errors = outcome.errors.ravel()[order]
    return Part(outcome.position, item.quote_date, item.source, columns, {}), errors


def name_of(record: Record) -> str:
    return f"{record.get('underlying', '')} {record['quote_date'] or record['source']}".lstrip()


def saved(record: Record) -> Record:
    """As `fit.json` holds it and `--json` prints it."""
    hidden = "journal", "most_unseen", "largest_fall"
    return {key: value for key, value in record.items() if key not in hidden}


def _share_inside(table: dict[str, np.ndarray], errors: np.ndarray) -> float | None:
    """Among the quotes that have both a bid and an ask."""
    bid, ask, vol = (table[name] for name in ("bid_vol", "ask_vol", "implied_vol"))
    two_sided = ask >= bid
    return (
        float(np.mean(((bid <= vol + errors) & (vol + errors <= ask))[two_sided]))
        if two_sided.any()
        else None
    )


def warnings(record: Record) -> list[str]:
    found = [] if record["converged"] else [f"the fit did not converge: {record['reason']}"]
    if record["model"] is None:
        return found
    found += model_warnings([record])
    if record["unresolved"]:
        found.append(
            f"{record['unresolved']} model prices are too small to resolve; their errors are lower bounds"
        )
    return found + accuracy_warning(record["pricing_error_bp"])


def model_warnings(records: list[Record]) -> list[str]:
    """For records that hold a model."""
    counts = collections.Counter(
        name
        for record in records
        for name in (() if record.get("largest_fall") else record["at_bound"])
        if not (isinstance(values := record["model"].get(name), list) and is_idle_at_times(name, values))
    )
    falls = [Fall(*fall) for record in records if (fall := record.get("largest_fall"))]
    on_bounds = bound_warnings(counts, falls, len(records))
    of_overlays = [
        f"{name_of(record)}: " * (len(records) > 1) + note
        for record in records
        for note in record.get("overlay", {}).get("warnings", [])
    ]
    return (
        on_bounds
        + of_overlays[:_LISTED_FAILURES]
        + tail_warnings([found for record in records if (found := record.get("most_unseen"))], len(records))
    )


def advice(records: list[Record]) -> list[str]:
    """If the fits are poor, the flag that would give the model what it lacks."""
    fitted = [record for record in records if record["model"]]
    if fitted and not vix_caveat(fitted[0]) and "spikes" not in fitted[0]["model"]:
        return ["without spikes the model cannot follow the VIX's smiles: try --preset joint"]
    if not fitted or (rmse := np.median([record["rmse_bp"] for record in fitted])) < POOR_BP:
        return []
    has_all = {"clock", "jump_rates"} <= fitted[0]["model"].keys() or "spikes" in fitted[0]["model"]
    if has_all or np.median([record.get("inside_bid_ask") or 0.0 for record in fitted]) > _GOOD_SHARE:
        return []
    return [f"the model is {rmse:.0f} bp off the market: for a closer fit, try --preset close"]


def vix_caveat(record: Record) -> str | None:
    if "vix_options" in record.get("targets", {}):
        return None
    return (
        "this model was not fitted to VIX options, so its prices of them are not the market's: "
        "fit with --preset joint and --vix-options"
    )


def accuracy_warning(error_bp: float | None) -> list[str]:
    if error_bp is not None and error_bp <= 1:
        return []
    size = "unknown" if error_bp is None else f"about {error_bp:.1f} bp"
    return [
        f"the pricer's own error for this model is {size}: raise n, with --n or under [method] in a config"
    ]


def _by_maturity(table: dict[str, np.ndarray], errors: np.ndarray) -> list[dict[str, Any]]:
    edges = np.concatenate([[True], table["maturity"][1:] != table["maturity"][:-1], [True]]).nonzero()[0]
    starts, counts = edges[:-1], edges[1:] - edges[:-1]
    columns = {
        "maturity": table["maturity"][starts].tolist(),
        "expiry": [date and date.isoformat() for date in table["expiry"][starts].tolist()],
        "forward": table["forward"][starts].tolist(),
        "discount": _without_nan(table["discount"][starts].tolist()),
        "quotes": counts.tolist(),
        "rmse_bp": (np.sqrt(np.add.reduceat(errors**2, starts) / counts) * BP).tolist(),
        "max_error_bp": (np.maximum.reduceat(np.abs(errors), starts) * BP).astype(float).tolist(),
    }
    for name in ("spot", "dividend_yield", "late_dividend"):
        if name in table and np.isfinite(table[name][starts]).all():
            columns[name] = table[name][starts].tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def batch_warnings(records: list[Record]) -> list[str]:
    failed = [record for record in records if not record["converged"]]
    found = [
        f"{name_of(record)} did not converge: {record['reason']}" for record in failed[:_LISTED_FAILURES]
    ]
    if len(failed) > _LISTED_FAILURES:
        found.append(f"{len(failed) - _LISTED_FAILURES} more did not converge")
    fitted = [record for record in records if record["model"]]
    found += model_warnings(fitted)
    if inexact := [error for record in fitted if accuracy_warning(error := record["pricing_error_bp"])]:
        found.append(
            f"in {len(inexact)} fits, {accuracy_warning(None if None in inexact else max(inexact))[0]}"
        )
    return found
