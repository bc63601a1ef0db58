"""The units of a file's numbers: percent or decimals, strikes or moneyness, currency or coins."""

import numpy as np
import pandas as pd

from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.numbers import to_numbers
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import normalise
from jaxstein.market.meaning.layouts import Table
from jaxstein.market.settings import QuoteError, ReadSettings

PRICES = ("bid", "ask", "price")
VOLS = ("bid_vol", "ask_vol", "implied_vol")


def decimal_vols(
    columns: dict[str, Cells], mark: str, settings: ReadSettings, note: Note
) -> dict[str, np.ndarray]:
    values = {name: to_numbers(column, mark) for name, column in columns.items()}
    signs = {name: column.percent_signs() for name, column in columns.items()}
    typical = {
        name: np.median(x) for name in columns if (x := values[name][(values[name] > 0) & ~signs[name]]).size
    }
    units = {}
    for name, median in typical.items():
        labelled = "%" in columns[name].name
        if settings.vol_unit is None and (median < 1 if labelled else 2 < median < 4):
            raise QuoteError(
                f"volatilities near {median:.3g} in column {columns[name].name!r} could be percent or decimal: "
                "pass --vol-unit percent or --vol-unit decimal"
            )
        units[name] = settings.vol_unit or ("percent" if labelled or median >= 4 else "decimal")
    if "percent" in units.values() and settings.vol_unit is None:
        note("volatilities are in percent")
    return {
        name: x / np.where(signs[name] | (units.get(name) == "percent"), 100, 1) for name, x in values.items()
    }


def decimal_rates(column: Cells, values: np.ndarray, settings: ReadSettings, note: Note) -> np.ndarray:
    signs = column.percent_signs()
    largest = np.nanmax(np.abs(values[~signs]), initial=0.0)
    unit = settings.rate_unit or ("percent" if "%" in column.name or largest > 1 else None)
    if unit is None and largest > 0.2:
        raise QuoteError(
            f"column {column.name!r} reaches {largest:g}, which could be percent or decimal: "
            "pass --rate-unit percent or --rate-unit decimal"
        )
    if unit and not settings.rate_unit and largest:
        note(f"column {column.name!r} is in percent")
    return values / np.where(signs | (unit == "percent"), 100, 1)


def rescale_strikes(chain: pd.DataFrame, cells: dict[str, Cells], settings: ReadSettings, note: Note) -> None:
    level = chain.spot.fillna(settings.spot or np.nan).fillna(chain.forward)
    relative = "symbol" not in cells and "strike" not in cells
    if "strike" not in cells and not relative:
        return
    typical = _median(chain.strike)
    # A grid's header near 1 or 100 is a moneyness if the underlying is nowhere near.
    round_grid = (
        not relative and cells["strike"].name == "header" and (0.7 < typical < 1.4 or 70 < typical < 140)
    )
    if (
        relative
        or cells["strike"].percent_signs().any()
        or (round_grid and abs(np.log(_median(level) / typical)) > 1)
    ):
        if level.isna().all():
            chain["forward"] = 1.0
        if "log_moneyness" in cells and relative:
            note("strikes are logarithms of the strike over the forward, or without one over the spot")
            chain["strike"] = np.exp(chain.strike) * chain.forward.fillna(level)
        else:
            if not 0.3 < (typical / 100 if typical > 10 else typical) < 3:
                raise QuoteError(
                    f"a moneyness near {typical:.3g} is no share or percentage: add a strike column"
                )
            note(
                f"guess: strikes are {'in percent' if typical > 10 else 'shares'} of the spot, or without one of the forward"
            )
            chain["strike"] *= level.fillna(chain.forward) / (100 if typical > 10 else 1)
    elif normalise(cells["strike"].name) == "strikeprice":
        # Prices move about half as much as the strikes do, so here a thousand times less.
        moves = [
            values.quantile(0.9) - values.quantile(0.1)
            for values in (chain.ask.fillna(chain.price), chain.strike)
        ]
        by_prices = moves[0] < 0.002 * moves[1]
        if _median(chain.strike / level) > 100 if level.notna().any() else by_prices:
            note("strikes are multiplied by 1000, as OptionMetrics does")
            chain["strike"] /= 1000


def convert_coin_prices(chain: pd.DataFrame, table: Table, note: Note) -> None:
    """Deribit quotes in coins, and its `underlying_price` is the forward."""
    forward, spot, ask, price, strike, is_call = (
        chain[name].to_numpy() for name in ("forward", "spot", "ask", "price", "strike", "is_call")
    )
    level, prices = np.where(np.isnan(forward), spot, forward), np.where(ask > 0, ask, price)
    with np.errstate(all="ignore"):
        moneyness = (level - strike) / level * (2 * is_call - 1)
        near = moneyness > (0.01 if (moneyness > 0.01).any() else -0.05)
        # In currency, an option in the money is worth at least about its intrinsic value.
        worth = (prices / (level * np.abs(moneyness).clip(0.01)))[near]
    if _median(level) > 20 and _median(prices) < 3 and _median(worth) < 0.02:
        note("prices are in coins; multiplied by each row's underlying price, which is the forward")
        for name in PRICES:
            chain[name] *= level
        chain["forward"], chain["discount"] = level, 1.0
    elif {"underlyingprice", "indexprice"} <= set(map(normalise, table.header)):
        note("the underlying price is the forward")
        chain["forward"] = level


def _median(values: pd.Series | np.ndarray) -> float:
    """Of those that are known, or NaN."""
    known = np.asarray(values)[~np.isnan(np.asarray(values))]
    return float(np.median(known)) if known.size else np.nan
