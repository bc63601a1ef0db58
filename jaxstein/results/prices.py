"""A table of prices from a saved fit or a config."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxstein.base.grouping import Layout
from jaxstein.batch.devices import cores
from jaxstein.batch.programs import Effort, run_rows
from jaxstein.batch.slots import in_lanes
from jaxstein.calibration.layout import scatter
from jaxstein.calibration.parameters import parameters
from jaxstein.calibration.surface import Surface
from jaxstein.fourier.method import Method
from jaxstein.market.sheets import Note
from jaxstein.model.catalogue import model_from_dict
from jaxstein.model.stein_stein import SteinStein
from jaxstein.pricing.contracts import Contracts, contracts
from jaxstein.pricing.european import Valuation, evaluate, valuation
from jaxstein.pricing.greeks import Greeks, greeks
from jaxstein.pricing.quadrature import Quadrature
from jaxstein.results.config import load_config
from jaxstein.results.config_keys import pricer
from jaxstein.results.models import load_record
from jaxstein.results.records import BP, accuracy_warning

_TERMS = ["strike", "maturity", "forward", "discount", "is_call"]
# Options are priced in tiles of rows by strikes, a maturity to a row, so that new contracts need no new program.
_SMALL_TILE, _LARGE_TILE = (1, 32), (4, 128)
# Up to this many small rows, running an unoptimised program takes less time than optimising it.
_FEW_ROWS = 300

Job = tuple[SteinStein, Contracts, Method, Quadrature]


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
        raise ValueError(f"{path} is a config, which has no quote dates")
    else:
        config = load_config(path)
        values, method, maturities = config.model, config.method, []
    try:
        return model_from_dict(values), method, pd.DataFrame(maturities)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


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
    surface = Surface(flat.maturity, 1.0, 1.0, 1.0)
    in_rows = functools.partial(Layout.by_value, np.asarray(flat.maturity), np.arange(len(options)))
    many = len(in_rows(_SMALL_TILE[1]).source) > _FEW_ROWS
    (slots, width), effort = (_LARGE_TILE, Effort.SOME) if many else (_SMALL_TILE, Effort.LEAST)
    places = in_rows(width)
    rows = (Contracts(*(column[source] for column in flat)) for source in places.source)
    jobs = [(model, row._replace(maturity=row.maturity[0]), *settings) for row in rows]

    def computed(work: Callable[[Any], Any]) -> Any:
        results = run_rows(work, jobs, slots, effort)
        return work, jax.tree.map(lambda *rows: np.stack(rows), *results)

    works = [_valuation] + [_greeks] * with_greeks
    found = dict(in_lanes(min(len(works), cores()), functools.partial(map, computed), works))
    columns = found[_valuation]._asdict()
    settings[0].raise_on_nan(columns["price"])
    if with_greeks:
        result = found[_greeks]
        columns |= {name: getattr(result, name) for name in ("delta", "gamma", "theta", "rho")}
        for name, slope in parameters(result.model).items():
            if slope.ndim == 2:
                columns[f"d_{name}"] = slope
            elif name != "times":
                columns |= {f"d_{name}[{i}]": slope[..., i] for i in range(slope.shape[-1])}
    table = options[["maturity", "strike", "forward", "discount"]].assign(
        type=np.where(flat.is_call, "call", "put"),
        **{name: scatter(surface, places, values) for name, values in columns.items()},
    )
    for warning in accuracy_warning(
        np.nanmax(table.implied_vol_error, initial=0.0) * BP if table.implied_vol.notna().any() else 0.0
    ):
        note(f"warning: {warning}")
    return table


def _valuation(job: Job) -> Valuation:
    return evaluate(valuation, *job)


def _greeks(job: Job) -> Greeks:
    model, options, method, quadrature = job
    return greeks(model, *options, method, quadrature)
