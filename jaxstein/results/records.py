"""The result for one surface as plain data: what `--json` prints and `fit.json` holds."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.batch.outcome import Outcome
from jaxstein.market.quotes import Quotes
from jaxstein.results.formats import FORMAT, Record
from jaxstein.results.models import model_to_dict, plain_parameters

BP = 1e4


def make_record(
    quotes: Quotes, outcome: Outcome, method: dict[str, Any] | None, pricing_error: float
) -> Record:
    fit, errors = outcome.fit, outcome.errors
    record: Record = {
        "format": FORMAT,
        "surface": outcome.position,
        "source": quotes.surfaces.source.iloc[0],
        "quote_date": _date(quotes.surfaces.quote_date.iloc[0]),
        "model": None,
        "rmse_bp": None,
        "max_error_bp": None,
        "converged": False,
        "status": outcome.status.name.lower(),
        "reason": outcome.reason,
        "quotes_used": len(quotes.table),
        "quotes_dropped": quotes.drop_counts,
    }
    if fit is None or errors is None or not np.isfinite(fit.loss):
        return record
    record |= {
        "model": model_to_dict(fit.model),
        "rmse_bp": float(fit.rmse) * BP,
        "max_error_bp": float(fit.max_error) * BP,
        "converged": bool(fit.converged),
        "iterations": int(fit.iterations),
        "unresolved": int(fit.unresolved),
        "standard_errors": plain_parameters(fit.standard_error),
        "at_bound": [name for name, flags in plain_parameters(fit.at_bound).items() if np.any(flags)],
        "pricing_error_bp": pricing_error * BP,
        "method": method,
        "maturities": _by_maturity(quotes.table, errors),
    }
    return _without_nan(record)


def warnings(record: Record) -> list[str]:
    found = [] if record["converged"] else [f"the fit did not converge: {record['reason']}"]
    if record["model"] is None:
        return found
    found += [f"{name} is at a bound" for name in record["at_bound"]]
    if record["unresolved"]:
        found.append(
            f"{record['unresolved']} model prices are too small to resolve; their errors are lower bounds"
        )
    return found + accuracy_warning(record["pricing_error_bp"])


def accuracy_warning(error_bp: float | None) -> list[str]:
    if error_bp is not None and error_bp <= 1:
        return []
    size = "unknown" if error_bp is None else f"about {error_bp:.1f} bp"
    return [
        f"the pricer's own error for this model is {size}: raise n, with --n or under [method] in a config"
    ]


def _by_maturity(table: pd.DataFrame, errors: np.ndarray) -> list[dict[str, Any]]:
    maturities, starts = np.unique(table.maturity, return_index=True)
    expiries, forwards, discounts = (table[name].to_numpy() for name in ("expiry", "forward", "discount"))
    return [
        {
            "maturity": float(maturity),
            "expiry": _date(expiries[start]),
            "forward": float(forwards[start]),
            "discount": float(discounts[start]),
            "quotes": len(part),
            "rmse_bp": float(np.sqrt(np.mean(part**2))) * BP,
            "max_error_bp": float(np.max(np.abs(part))) * BP,
        }
        for maturity, start, part in zip(maturities, starts, np.split(errors, starts[1:]), strict=True)
    ]


def _date(value: Any) -> str | None:
    return None if pd.isna(value) else pd.Timestamp(value).date().isoformat()


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
