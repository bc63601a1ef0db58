"""A table of prices from a saved fit or a config."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.base.grouping import Rows
from jaxstein.base.messages import Refusal
from jaxstein.calibration.parameters import parameters
from jaxstein.market.sheets import Note
from jaxstein.model.catalogue import model_from_dict
from jaxstein.model.stein_stein import SteinStein
from jaxstein.pricing.contracts import contracts
from jaxstein.pricing.european import valuation
from jaxstein.pricing.evaluation import evaluate_on_host
from jaxstein.pricing.greeks import option_greeks
from jaxstein.results.config import load_config
from jaxstein.results.config_keys import pricer
from jaxstein.results.models import load_record
from jaxstein.results.records import BP, accuracy_warning
from jaxstein.runtime.compiler import Effort
from jaxstein.runtime.devices import default_machine
from jaxstein.runtime.threads import side_by_side

_TERMS = ["strike", "maturity", "forward", "discount", "is_call"]
# Up to this many rows, running an unoptimised program takes less time than optimising it.
_FEW_ROWS = 1000
_STRIKES_PER_ROW = 80


def load(path: Path, quote_date: str | None, note: Note) -> tuple[SteinStein, dict[str, Any], pd.DataFrame]:
    """The model, the [method] table, and the fit's own maturities, from a saved fit or a config."""
    if (
        path.is_dir()
        or path.suffix.lower() in (".json", ".jsonl")
        or path.read_bytes().lstrip().startswith(b"{")
    ):
        record = load_record(path, quote_date)
        if record.get("converged") is False:
            note(f"warning: this fit did not converge: {record.get('reason')}")
        values, method, maturities = record["model"], record.get("method") or {}, record.get("maturities", [])
    elif quote_date:
        raise Refusal(f"{path} is a config, which has no quote dates")
    else:
        config = load_config(path)
        values, method, maturities = config.model, config.method, []
    try:
        return model_from_dict(values), method, pd.DataFrame(maturities)
    except Refusal as error:
        raise Refusal(f"{path}: {error}") from None


def with_market(options: pd.DataFrame, fitted: pd.DataFrame, note: Note) -> pd.DataFrame:
    """Fill in forwards and discount factors that were not given: from the fit's own, or else 1."""
    defaults: dict[str, Any] = {"forward": 1.0, "discount": 1.0}
    if "forward" not in options and len(fitted):
        if options.strike.max() < 5 and fitted.forward.min() > 25:
            note("the strikes are taken as fractions of the forward; --forward sets one")
        else:
            note("forwards are interpolated from the fit; --forward sets one")
            defaults["forward"] = _log_linear(options.maturity, fitted.maturity, fitted.forward)
            if "discount" not in options and fitted.discount.notna().all():
                note("discount factors are interpolated from the fit; --discount sets one")
                defaults["discount"] = _log_linear(
                    options.maturity, [0.0, *fitted.maturity], [1.0, *fitted.discount]
                )
    return options.assign(**{name: value for name, value in defaults.items() if name not in options})


def _log_linear(at: Any, times: Any, values: Any) -> np.ndarray:
    """Beyond the ends it carries on at the average rate."""
    at, times, logs = np.asarray(at), np.asarray(times), np.log(np.asarray(values, float))
    rate = (logs[-1] - logs[0]) / (times[-1] - times[0]) if len(times) > 1 else 0.0
    return np.exp(np.interp(at, times, logs) + rate * (at - at.clip(times[0], times[-1])))


def price_table(
    model: SteinStein, options: pd.DataFrame, method: dict[str, Any], with_greeks: bool, note: Note
) -> pd.DataFrame:
    flat, settings = contracts(*(options[name].to_numpy() for name in _TERMS)), pricer(method)
    rows = Rows.of(np.asarray(flat.maturity), _STRIKES_PER_ROW).count
    machine = default_machine(Effort.LEAST if rows <= _FEW_ROWS else Effort.SOME)
    products: list[Any] = [valuation, option_greeks] if with_greeks else [valuation]
    values, *greeks = side_by_side(
        *(
            functools.partial(evaluate_on_host, product, model, flat, settings, machine)
            for product in products
        )
    )
    columns = values._asdict()
    for result in greeks:
        columns |= {name: getattr(result, name) for name in ("delta", "gamma", "theta", "rho")}
        for name, slope in parameters(result.model).items():
            if slope.ndim == 1:
                columns[f"d_{name}"] = slope
            elif not name.endswith("times"):
                columns |= {f"d_{name}[{i}]": slope[..., i] for i in range(slope.shape[-1])}
    table = options[["maturity", "strike", "forward", "discount"]].assign(
        type=np.where(flat.is_call, "call", "put"), **columns
    )
    for warning in accuracy_warning(
        np.nanmax(table.implied_vol_error, initial=0.0) * BP if table.implied_vol.notna().any() else 0.0
    ):
        note(f"warning: {warning}")
    return table
