"""A table of prices from a saved fit or a config."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxstein.base.messages import Refusal
from jaxstein.calibration.parameters import parameters
from jaxstein.engine.contracts import contracts
from jaxstein.engine.evaluation import evaluate
from jaxstein.market.sheets import Note
from jaxstein.model.catalogue import model_from_dict
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.european import VALUATION
from jaxstein.products.forward_start import later_contracts, starting_later
from jaxstein.products.greeks import GREEKS
from jaxstein.runtime.threads import side_by_side
from jaxstein.store.formats import Record, iso_date
from jaxstein.store.models import is_batch, load_record
from jaxstein.store.records import BP, accuracy_warning
from jaxstein.workflows.config import load_config
from jaxstein.workflows.config_keys import pricer

_TERMS = ["strike", "maturity", "forward", "discount", "is_call"]


def load(path: Path, quote_date: str | None, needs_date: bool, note: Note) -> tuple[SteinStein, Record]:
    """The model, and what else a saved fit or a config holds. `needs_date` if the contracts have expiries."""
    if (
        path.is_dir()
        or path.suffix.lower() in (".json", ".jsonl")
        or path.read_bytes().lstrip().startswith(b"{")
    ):
        dates_it = needs_date and not is_batch(path) and not load_record(path).get("quote_date")
        record = load_record(path, None if dates_it else quote_date)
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
        return model_from_dict(record["model"]), record
    except Refusal as error:
        raise Refusal(f"{path}: {error}") from None


def price_table(
    model: SteinStein, options: pd.DataFrame, method: dict[str, Any], with_greeks: bool, note: Note
) -> pd.DataFrame:
    flat, settings = contracts(*(options[name].to_numpy() for name in _TERMS)), pricer(method)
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
    for result in greeks:
        columns |= {name: getattr(result, name) for name in ("delta", "gamma", "theta", "rho")}
        for name, slope in parameters(result.model).items():
            if slope.ndim == 1:
                columns[f"d_{name}"] = slope
            elif not name.endswith("times"):
                columns |= {f"d_{name}[{i}]": slope[..., i] for i in range(slope.shape[-1])}
    table = options.filter(["start", "maturity", "strike", "forward", "discount"]).assign(
        type=np.where(flat.is_call, "call", "put"), **columns
    )
    for warning in accuracy_warning(
        np.nanmax(table.implied_vol_error, initial=0.0) * BP if table.implied_vol.notna().any() else 0.0
    ):
        note(f"warning: {warning}")
    return table
