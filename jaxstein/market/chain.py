"""From columns of cells to a chain: one typed row per option, in years, decimals and currency."""

import os

import numpy as np
import pandas as pd

from jaxstein.market import vendors
from jaxstein.market.cells import Cells, decimal_mark, to_numbers
from jaxstein.market.columns import normalise
from jaxstein.market.layouts import Table
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.sheets import Note
from jaxstein.market.timing import read_times, sort_time_columns

PRICES = ("bid", "ask", "price")
VOLS = ("bid_vol", "ask_vol", "implied_vol")
_MARKET = ("forward", "spot", "rate", "dividend", "discount", "weight")
_SIDES = {
    **dict.fromkeys(("c", "call", "calls", "ce", "ca"), 1.0),
    **dict.fromkeys(("p", "put", "puts", "pe", "pa"), 0.0),
}


def build_chain(table: Table, settings: ReadSettings, note: Note) -> pd.DataFrame:
    cells = table.cells
    sort_time_columns(cells)
    symbols = vendors.decode_symbols(cells["symbol"]) if "symbol" in cells else None
    numeric = [cells[name] for name in ("strike", "maturity", *PRICES, *VOLS, *_MARKET) if name in cells]
    mark = decimal_mark(numeric, table.delimiter, settings, note)
    chain = read_times(table, symbols, mark, settings, note)
    chain[[*PRICES, *VOLS, *_MARKET]] = np.nan
    chain["line"] = (
        next(iter(cells.values())).lines if "implied_vol" not in cells else cells["implied_vol"].lines
    )
    chain["strike"] = _strikes(cells, symbols, mark)
    chain["is_call"] = read_sides(cells, symbols)
    chain["series"] = _series(cells, symbols)
    for name in _MARKET:
        if name in cells:
            values = to_numbers(cells[name], mark)
            chain[name] = (
                _rates(cells[name], values, settings, note) if name in ("rate", "dividend") else values
            )
    if "style" in cells and any(str(style).startswith("a") for style in cells["style"].distinct()):
        note("warning: the file says that its options are American; they are treated as European")

    _read_values(chain, cells, mark, settings, note)
    _rescale_strikes(chain, cells, settings, note)
    _convert_coin_prices(chain, table, note)
    return _select(chain, settings)


def _strikes(cells: dict[str, Cells], symbols: pd.DataFrame | None, mark: str) -> np.ndarray:
    if "strike" in cells:
        return to_numbers(cells["strike"], mark)
    if symbols is None:
        raise QuoteError(
            f"no strike column, and column {cells['symbol'].name!r} does not hold option symbols"
        )
    return symbols.strike.to_numpy()


def read_sides(cells: dict[str, Cells], symbols: pd.DataFrame | None) -> np.ndarray | float:
    """1 for a call, 0 for a put, NaN if unknown."""
    if "type" in cells:
        column, words = cells["type"], dict(_SIDES)
        if normalise(column.name) == "iscall":
            words |= {"true": 1.0, "1": 1.0, "1.0": 1.0, "false": 0.0, "0": 0.0, "0.0": 0.0}
        if symbols is None or any(str(word).casefold() in words for word in column.distinct()):

            def parse(cell: object) -> float:
                return float(words.get(str(cell).casefold(), "not a side"))

            return column.convert(parse, "call or put", np.nan, float)
    return np.nan if symbols is None else symbols.is_call.to_numpy()


def _series(cells: dict[str, Cells], symbols: pd.DataFrame | None) -> np.ndarray | str:
    """What tells AM from PM options of one expiry. Raises if the file mixes underlyings."""
    groups = [cells["underlying"].distinct()] if "underlying" in cells else []
    if symbols is not None:
        groups.append(sorted(set(symbols.series) - {""}))
    elif "symbol" in cells and len(tickers := cells["symbol"].distinct()) < len(cells["symbol"].values) / 10:
        groups.append(tickers)
    for names in ([str(name) for name in group] for group in groups if len(group) > 1):
        # SPX and SPXW are one underlying; SPX and SPY are two.
        shared = os.path.commonprefix(names)
        if not (shared.isalpha() and (shared in names or len(shared) >= 3)):
            raise QuoteError(
                f"the file mixes underlyings ({', '.join(names[:5]).upper()}): give each its own file"
            )
    if symbols is not None:
        return symbols.series.to_numpy()
    return cells["series"].text() if "series" in cells else ""


def _read_values(
    chain: pd.DataFrame, cells: dict[str, Cells], mark: str, settings: ReadSettings, note: Note
) -> None:
    """Fill in the prices if there are any, and otherwise the volatilities."""
    has_vols = "implied_vol" in cells or cells.keys() >= {"bid_vol", "ask_vol"}
    typed = chain.is_call.notna().any()
    names = ["bid", "ask"] if cells.keys() >= {"bid", "ask"} else ["price"] * ("price" in cells)
    if names and not (has_vols and settings.values == "vols"):
        values = {name: to_numbers(cells[name], mark) for name in names}
        if "bid" in values and "price" in cells and not (values["bid"] > 0).any():
            note(f"there are no bids, so prices come from column {cells['price'].name!r}, and may be stale")
            values = {"price": to_numbers(cells["price"], mark)}
        kind = "volatilities" if settings.values == "vols" else "prices"
        if kind == "prices" and not typed:
            kind = _guess_kind(chain, list(values.values())[-1], has_vols, settings.values == "prices")
            note(
                f"nothing says call or put; by their shape, {' and '.join(cells[n].name for n in names)} hold {kind}"
            )
        if kind != "volatilities":
            chain[list(values)] = np.column_stack(list(values.values()))
            if not typed:
                chain["is_call"] = float(kind == "call prices")
            return
        if not has_vols:
            cells = {VOLS[PRICES.index(name)]: cells[name] for name in names}
    elif not has_vols:
        raise QuoteError("a column of bids needs one of asks beside it, and the other way round")
    columns = {name: cells[name] for name in VOLS if name in cells}
    for name, vols in _vols(columns, mark, settings, note).items():
        chain[name] = vols


def _guess_kind(chain: pd.DataFrame, values: np.ndarray, has_vols: bool, are_prices: bool) -> str:
    """Prices are monotone in strike and steep. Volatilities hardly move, against the strike's own size."""
    frame = (
        chain[["quote_date", "maturity", "strike"]]
        .assign(value=values)
        .query("value > 0")
        .sort_values("strike")
    )
    groups = frame.groupby(["quote_date", "maturity"], dropna=False)
    moves = groups.value.diff().dropna()
    low, high = groups[["strike", "value"]].min(), groups[["strike", "value"]].max()
    slope = ((high.value - low.value) / (high.strike - low.strike)).median()
    falling = (moves < 0).sum() / max((moves != 0).sum(), 1)
    steep = slope > 0.02 and (high.value / low.value).median() > 3
    if (steep or are_prices) and abs(falling - 0.5) > 0.3:
        return "call prices" if falling > 0.5 else "put prices"
    if not are_prices and (has_vols or (slope < 0.02 and frame.value.median() < 2)):
        return "volatilities"
    raise QuoteError(
        "cannot tell whether the quotes are call prices, put prices or volatilities: add an option_type "
        "column, or pass --values prices or --values vols"
    )


def _vols(columns: dict[str, Cells], mark: str, settings: ReadSettings, note: Note) -> dict[str, np.ndarray]:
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


def _rates(column: Cells, values: np.ndarray, settings: ReadSettings, note: Note) -> np.ndarray:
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


def _rescale_strikes(
    chain: pd.DataFrame, cells: dict[str, Cells], settings: ReadSettings, note: Note
) -> None:
    if "strike" not in cells:
        return
    level = chain.spot.fillna(settings.spot or np.nan).fillna(chain.forward)
    if cells["strike"].percent_signs().any():
        note("strikes are in percent of the spot, or without one of the forward")
        if level.isna().all():
            chain["forward"] = 1.0
        chain["strike"] *= level.fillna(chain.forward) / 100
    elif normalise(cells["strike"].name) == "strikeprice":
        # Prices move about half as much as the strikes do, so here a thousand times less.
        moves = [
            values.quantile(0.9) - values.quantile(0.1)
            for values in (chain.ask.fillna(chain.price), chain.strike)
        ]
        by_prices = moves[0] < 0.002 * moves[1]
        if (chain.strike / level).median() > 100 if level.notna().any() else by_prices:
            note("strikes are multiplied by 1000, as OptionMetrics does")
            chain["strike"] /= 1000


def _convert_coin_prices(chain: pd.DataFrame, table: Table, note: Note) -> None:
    """Deribit quotes in coins, and its `underlying_price` is the forward."""
    level = chain.forward.fillna(chain.spot)
    prices = chain.ask.where(chain.ask > 0).fillna(chain.price)
    moneyness = (level - chain.strike) / level * (2 * chain.is_call - 1)
    near = moneyness > (0.01 if (moneyness > 0.01).any() else -0.05)
    # In currency, an option in the money is worth at least about its intrinsic value.
    worth = (prices / (level * moneyness.abs().clip(0.01)))[near]
    if level.median() > 20 and prices.median() < 3 and worth.median() < 0.02:
        note("prices are in coins; multiplied by each row's underlying price, which is the forward")
        for name in PRICES:
            chain[name] *= level
        chain["forward"], chain["discount"] = level, 1.0
    elif {"underlyingprice", "indexprice"} <= set(map(normalise, table.header)):
        note("the underlying price is the forward")
        chain["forward"] = level


def _select(chain: pd.DataFrame, settings: ReadSettings) -> pd.DataFrame:
    """A date given for a file that has its own picks out those rows."""
    for name in ("quote_date", "expiry"):
        if (date := getattr(settings, name)) is not None and chain[name].notna().any():
            if not (chosen := chain[name] == pd.Timestamp(date)).any():
                raise QuoteError(f"no row has the {name.replace('_', ' ')} {date}")
            chain = chain[chosen]
    return chain
