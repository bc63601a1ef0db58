"""A table of prices from a saved fit or a config."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.base.messages import Refusal
from jaxstein.calibration.parameters import parameters
from jaxstein.engine.contracts import contracts
from jaxstein.engine.evaluation import evaluate_on_host
from jaxstein.engine.periods import check_pricer, evaluate_periods_on_host
from jaxstein.engine.rows import Pricer
from jaxstein.market.sheets import Note
from jaxstein.model.catalogue import model_from_dict
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.european import Valuation, valuation
from jaxstein.products.forward_start import later_contracts, later_valuation
from jaxstein.products.greeks import option_greeks
from jaxstein.runtime.compiler import Effort
from jaxstein.runtime.devices import Machine, default_machine
from jaxstein.runtime.threads import side_by_side
from jaxstein.store.formats import Record, iso_date
from jaxstein.store.models import is_batch, load_record
from jaxstein.store.records import BP, accuracy_warning
from jaxstein.workflows.config import load_config
from jaxstein.workflows.config_keys import pricer

_TERMS = ["strike", "maturity", "forward", "discount", "is_call"]
# Up to this many, running an unoptimised program takes less time than optimising it.
_FEW_MATURITIES = 1000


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
    machine = default_machine(Effort.LEAST if options.maturity.nunique() <= _FEW_MATURITIES else Effort.SOME)
    if "start" in options:
        if with_greeks:
            raise Refusal(
                "--greeks is not available with a start: differentiate forward_start_price in Python"
            )
        values, greeks = _later_values(model, options, settings, machine), []
    else:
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
    table = options.filter(["start", "maturity", "strike", "forward", "discount"]).assign(
        type=np.where(flat.is_call, "call", "put"), **columns
    )
    for warning in accuracy_warning(
        np.nanmax(table.implied_vol_error, initial=0.0) * BP if table.implied_vol.notna().any() else 0.0
    ):
        note(f"warning: {warning}")
    return table


def _later_values(model: SteinStein, options: pd.DataFrame, settings: Pricer, machine: Machine) -> Valuation:
    check_pricer(settings)
    start, terms = later_contracts(
        *(options[name].to_numpy() for name in ("strike", "start", "maturity", "discount", "is_call"))
    )
    forward: Any = options.forward.to_numpy()
    return evaluate_periods_on_host(
        later_valuation, model, start, terms._replace(forward=forward), settings, machine
    )
