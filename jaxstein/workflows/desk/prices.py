"""A table of prices from a saved fit or a config."""

import functools
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxstein.base.messages import Refusal
from jaxstein.base.module import with_fields
from jaxstein.calibration.parameters import parameters
from jaxstein.engine.contracts import contracts
from jaxstein.engine.evaluation import evaluate
from jaxstein.engine.pricer import Pricer
from jaxstein.market.cells.text import Note
from jaxstein.model.catalogue import model_from_dict
from jaxstein.model.curves import RolledCurve
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.european import VALUATION
from jaxstein.products.forward_start import later_contracts, starting_later
from jaxstein.products.greeks import GREEKS
from jaxstein.runtime.threads import side_by_side
from jaxstein.store.formats import iso_date
from jaxstein.store.journal import read_records, underlyings
from jaxstein.store.models import is_batch, load_record
from jaxstein.store.records import BP, accuracy_warning
from jaxstein.store.saved import SavedFit, elapsed
from jaxstein.workflows.config import load_config
from jaxstein.workflows.config_keys import pricer
from jaxstein.workflows.desk.exercise import Exercise, terms_of


def load(
    path: Path, quote_date: str | None, underlying: str | None, needs_date: bool, note: Note
) -> SavedFit:
    """A saved fit, or a config's model. `needs_date` if the contracts have dates."""
    if (
        path.is_dir()
        or path.suffix.lower() in (".json", ".jsonl")
        or path.read_bytes().lstrip().startswith(b"{")
    ):
        dates_it = needs_date and not is_batch(path) and not load_record(path).get("quote_date")
        record = load_record(path, None if dates_it else quote_date, underlying)
        if record.get("converged") is False:
            note(f"warning: this fit did not converge: {record.get('reason')}")
    elif quote_date and not needs_date:
        raise Refusal(f"{path} is a config, which has no quote dates")
    else:
        config = load_config(path)
        record = {"model": config.model, "method": config.method}
    if needs_date and quote_date and not record.get("quote_date"):
        record["quote_date"] = iso_date(quote_date)
    try:
        return SavedFit(model_from_dict(record["model"]), record.get("quote_date"), record)
    except Refusal as error:
        raise Refusal(f"{path}: {error}") from None


def underlying_for(options: pd.DataFrame, flag: str | None, path: Path) -> str | None:
    """The contracts pick their own fit from a batch of several underlyings."""
    is_open = flag is None and "underlying" in options and len(options) and is_batch(path)
    return options.underlying.iloc[0] if is_open and len(underlyings(read_records(path))) > 1 else flag


def pricer_of(fit: SavedFit, n: int | None = None) -> Pricer:
    return pricer((fit.record.get("method") or {}) | ({} if n is None else {"n": n}))


def rolled(fit: SavedFit, date: str, note: Note) -> SavedFit:
    if elapsed(later := fit.on(date)):
        note(f"the fit of {fit.quote_date} is rolled to {later.quote_date}; each expiry keeps its forward")
    return later


def by_date(
    fit: SavedFit, options: pd.DataFrame, as_of: str | None, note: Note
) -> list[tuple[SavedFit, pd.DataFrame]]:
    """The contracts of each quote date, with the fit as of then."""
    if "quote_date" not in options or options.empty:
        return [(rolled(fit, as_of, note) if as_of else fit, options)]
    if as_of:
        note("warning: --as-of is not used: the contracts have a column of quote dates")
    groups = {str(day): rows for day, rows in options.groupby(options.quote_date.dt.strftime("%Y-%m-%d"))}
    if fit.quote_date:
        return [(rolled(fit, day, note), rows) for day, rows in groups.items()]
    if "expiry" not in options:
        note("warning: the contracts' quote dates are not used: the model has none to be rolled from")
    return [
        (SavedFit(fit.model, day, fit.record | {"quote_date": day}), rows) for day, rows in groups.items()
    ]


def _before_rolling(slopes: SteinStein) -> SteinStein:
    """The slopes in the fit's own parameters. Its κ has acted in the time that has passed, too."""
    if not isinstance(curve := slopes.curve, RolledCurve):
        return slopes
    kappa = slopes.kappa if curve.past_kappa is None else slopes.kappa + curve.past_kappa
    return _before_rolling(with_fields(slopes, curve=curve.base, kappa=kappa))


def price_table(
    model: SteinStein,
    options: pd.DataFrame,
    exercise: Exercise | None,
    settings: Pricer,
    with_greeks: bool,
    note: Note,
) -> pd.DataFrame:
    flat = contracts(*(terms := terms_of(options)))
    pricings = [(product, model, flat, settings) for product in [VALUATION, GREEKS][: 1 + with_greeks]]
    if "start" in options:
        if with_greeks:
            raise Refusal(
                "--greeks is not available with a start: differentiate forward_start_price in Python"
            )
        later = later_contracts(
            flat.strike, options.start.to_numpy(), flat.maturity, flat.discount, flat.is_call
        )
        pricings = [starting_later(VALUATION, model, later._replace(forward=flat.forward), settings)]
    values, *greeks = jax.device_get(side_by_side(*(functools.partial(evaluate, *each) for each in pricings)))
    columns = values._asdict()
    if exercise:
        columns["price"] = exercise.prices(values.price, *terms)
        greeks = [exercise.greeks(result, *terms)[0] for result in greeks]
    for result in greeks:
        columns |= {name: getattr(result, name) for name in ("delta", "gamma", "theta", "rho")}
        for name, slope in parameters(_before_rolling(result.model)).items():
            if slope.ndim == 1:
                columns[f"d_{name}"] = slope
            elif not name.endswith("times"):
                columns |= {f"d_{name}[{i}]": slope[..., i] for i in range(slope.shape[-1])}
        columns |= {"vega": result.vega, "decay": result.decay}
    table = options.filter(["start", "maturity", "strike", "forward", "discount"]).assign(
        type=np.where(flat.is_call, "call", "put"), **columns
    )
    if exercise:
        table["style"] = np.where(exercise.is_american, "american", "european")
    for warning in accuracy_warning(
        np.nanmax(table.implied_vol_error, initial=0.0) * BP if table.implied_vol.notna().any() else 0.0
    ):
        note(f"warning: {warning}")
    return table
