"""From columns of cells to a chain: one typed row per option, in years, decimals and currency."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market.cells.text import Note
from jaxstein.market.cells.values import CellError, Cells, decimal_mark, to_numbers
from jaxstein.market.columns import normalise
from jaxstein.market.meaning.headers import STRIKES
from jaxstein.market.meaning.instruments import (
    SIDE_LETTER,
    decode_symbols,
    identify,
    one_underlying,
    read_sides,
)
from jaxstein.market.meaning.layouts import Table, row_lines
from jaxstein.market.meaning.timing import read_times, sort_time_columns
from jaxstein.market.settings import Absent, Lacking, QuoteError, ReadSettings

PRICES = ("bid", "ask", "price")
VOLS = ("bid_vol", "ask_vol", "implied_vol")
_MARKET = ("forward", "spot", "rate", "dividend", "discount", "weight")
_RATES = ("rate", "dividend")


def build_chain(table: Table, settings: ReadSettings, note: Note) -> pd.DataFrame:
    cells = table.cells
    sort_time_columns(cells)
    symbols = decode_symbols(cells["symbol"]) if "symbol" in cells else None
    try:
        sides, unknown_words = read_sides(cells, symbols), None
    except CellError as error:
        sides, unknown_words = np.nan, error
    if "strike" in cells:
        cells["strike"] = _without_side_letter(cells["strike"])
    numeric = [cells[name] for name in (*STRIKES, "maturity", *PRICES, *VOLS, *_MARKET) if name in cells]
    mark = decimal_mark(numeric, table.delimiter, settings, note)
    given = {name: to_numbers(cells[name], mark) for name in _MARKET if name in cells}
    rates = {
        name: decimal_rates(cells[name], given[name], settings, note) for name in _RATES if name in given
    }
    chain = pd.DataFrame(
        read_times(table, symbols, mark, settings, note)
        | dict.fromkeys([*PRICES, *VOLS, *_MARKET], np.nan)
        | given
        | rates
        | {
            "line": row_lines(cells),
            "strike": _strikes(cells, symbols, mark) * (settings.strike_scale or 1.0),
        }
        | {"doubtful_rate": _doubtful_rates(given, rates, settings)}
    )
    if unknown_words:
        sides = _sides_by_shape(chain, cells, mark, unknown_words, note)
    chain["is_call"] = _sides_from_labels(table) if np.isnan(sides).all() else sides
    identify(chain, cells, symbols)
    marked = "style" in cells and cells["style"].convert(
        lambda cell: str(cell)[0] == "a", "text", False, bool
    )
    chain["american"] = marked if settings.style is None else settings.style == "american"

    _read_values(chain, table, mark, settings, note)
    if settings.strike_scale is None:
        _rescale_strikes(chain, cells, settings, note)
    if settings.price_scale is None:
        _convert_coin_prices(chain, table, note)
    else:
        chain[list(PRICES)] *= settings.price_scale
    if chain.price.notna().any():
        _mark_untraded(chain, table, note)
    return chain


def _doubtful_rates(
    written: dict[str, np.ndarray], rates: dict[str, np.ndarray], settings: ReadSettings
) -> Any:
    """The larger of each row's rate and yield, of those that were taken as decimals for want of any sign."""
    in_use = [
        name for name in rates if settings.rate_unit is None and (name != "rate" or settings.rate is None)
    ]
    sizes = [np.abs(np.where(rates[name] == written[name], rates[name], 0.0)) for name in in_use]
    return np.max(sizes, axis=0) if sizes else 0.0


def _strikes(cells: dict[str, Cells], symbols: pd.DataFrame | None, mark: str) -> np.ndarray:
    if "strike" in cells:
        return to_numbers(cells["strike"], mark)
    if symbols is not None:
        return symbols.strike.to_numpy()
    if relative := cells.keys() & {"moneyness", "log_moneyness"}:
        return to_numbers(cells[min(relative)], mark)
    raise QuoteError(f"no strike column, and column {cells['symbol'].name!r} does not hold option symbols")


def _without_side_letter(column: Cells) -> Cells:
    def bare(cell: object) -> object:
        return match[1] if isinstance(cell, str) and (match := SIDE_LETTER.fullmatch(cell)) else cell

    return column._replace(values=column.convert(bare, "a strike", "", object))


def _sides_by_shape(
    chain: pd.DataFrame, cells: dict[str, Cells], mark: str, error: CellError, note: Note
) -> np.ndarray:
    """For two words that are not both known: a call's price falls with the strike. Without prices, by their initials."""
    words = pd.Series(cells["type"].text())
    if len(kinds := sorted(set(words) - {""})) != 2:
        raise error
    is_call = {word: word[0] == "c" for word in kinds if word[0] in "cp"}
    if prices := next((cells[name] for name in PRICES[::-1] if name in cells), None):
        frame = (
            chain.assign(word=words, value=to_numbers(prices, mark)).query("value > 0").sort_values("strike")
        )
        moves = np.sign(frame.groupby(["word", "quote_date", "maturity"], dropna=False).value.diff())
        trends = moves[moves != 0].groupby(frame.word).mean()
        is_call = {word: trend < 0 for word, trend in trends.items() if abs(trend) > 0.5}
    if sorted(is_call.values()) != [False, True]:
        raise error
    call, put = sorted(is_call, key=is_call.__getitem__, reverse=True)
    note(f"in column {cells['type'].name!r}, took {call!r} for a call and {put!r} for a put")
    return words.map(is_call).to_numpy(float)


def _mark_untraded(chain: pd.DataFrame, table: Table, note: Note) -> None:
    """A last or settlement price of an option that did not trade is old, or comes from the exchange's own formula."""
    cells = table.cells
    if re.search("mid|mark(?!et)", normalise(cells["price"].name)) or "volume" not in cells:
        return
    traded = cells["volume"].convert(
        lambda cell: bool(re.search("[1-9]", str(cell))), "a volume", False, bool
    )
    table.consulted.add("volume")
    if not traded.any():
        note(f"warning: by column {cells['volume'].name!r} no option traded, so the prices may be old")
    else:
        chain.loc[~traded & (chain.price > 0) & (chain.reason == ""), "reason"] = "did not trade"


def _sides_from_labels(table: Table) -> np.ndarray | float:
    """From sheets, sections or keys that say "calls" or "puts"."""

    def side(text: object) -> float:
        initials = {
            word[0] for word in re.findall(r"(?<![a-z])(call|put|ce|pe)(?:s?(?![a-z])|exp)", str(text))
        }
        return float("c" in initials) if len(initials) == 1 else np.nan

    found = (label.convert(side, "text", np.nan, float) for label in table.labels)
    return next((sides for sides in found if not np.isnan(sides).any()), np.nan)


def _read_values(chain: pd.DataFrame, table: Table, mark: str, settings: ReadSettings, note: Note) -> None:
    """Fill in the prices if there are any, and otherwise the volatilities."""
    cells = table.cells
    has_vols = "implied_vol" in cells or cells.keys() >= {"bid_vol", "ask_vol"}
    typed = chain.is_call.notna().any()
    names = (
        ["bid", "ask"] if cells.keys() >= {"bid", "ask"} else [name for name in ["price"] if name in cells]
    )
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
            table.consulted.update(values)
            if not typed:
                chain["is_call"] = float(kind == "call prices")
            return
        if not has_vols:
            table.consulted.update(names)
            cells = {VOLS[PRICES.index(name)]: cells[name] for name in names}
    elif not has_vols:
        raise QuoteError(
            "a column of bids needs one of asks beside it, and the other way round: "
            "--column ask=HEADER or bid=HEADER names it"
        )
    columns = {name: cells[name] for name in VOLS if name in cells}
    table.consulted.update(columns.keys() & table.cells.keys())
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
    raise Lacking(
        "cannot tell whether the quotes are call prices, put prices or volatilities: add an option_type column"
        + ("" if are_prices else ", or pass --values vols if they are volatilities"),
        "type",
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


def _rescale_strikes(
    chain: pd.DataFrame, cells: dict[str, Cells], settings: ReadSettings, note: Note
) -> None:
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
                f"strikes are {'in percent' if typical > 10 else 'shares'} of the spot, or without one of the forward"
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


def _convert_coin_prices(chain: pd.DataFrame, table: Table, note: Note) -> None:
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


def select(chain: pd.DataFrame, settings: ReadSettings) -> pd.DataFrame:
    """A date or an underlying given for a file that has its own picks out those rows."""
    for name in ("quote_date", "expiry"):
        if (date := getattr(settings, name)) is not None and chain[name].notna().any():
            if not (chosen := chain[name] == pd.Timestamp(date)).any():
                raise Absent(f"no row has the {name.replace('_', ' ')} {date}")
            chain = chain[chosen]
    return one_underlying(chain, settings)
