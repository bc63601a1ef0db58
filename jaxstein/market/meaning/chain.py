"""From columns of cells to a chain: one typed row per option, in years, decimals and currency."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market.cells.column import CellError, Cells
from jaxstein.market.cells.numbers import decimal_mark, numbers_if_any, to_numbers
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import normalise
from jaxstein.market.meaning.headers import STRIKES
from jaxstein.market.meaning.instruments import (
    SIDE_LETTER,
    Symbols,
    decode_symbols,
    identify,
    join_roots,
    name_the_vix,
    one_underlying,
    read_sides,
)
from jaxstein.market.meaning.labels import sides_from_labels
from jaxstein.market.meaning.layouts import Table, row_lines
from jaxstein.market.meaning.markets import styles
from jaxstein.market.meaning.maturities import sort_time_columns
from jaxstein.market.meaning.quantities import (
    PRICES,
    VOLS,
    convert_coin_prices,
    decimal_rates,
    decimal_vols,
    rescale_strikes,
)
from jaxstein.market.meaning.timing import read_times
from jaxstein.market.settings import Absent, Lacking, QuoteError, ReadSettings

_MARKET = ("forward", "spot", "rate", "dividend", "discount", "weight")
_RATES = ("rate", "dividend")


def build_chain(table: Table, settings: ReadSettings, note: Note) -> tuple[pd.DataFrame, Symbols | None]:
    """Also the contract that each row's symbol names, if there are symbols."""
    cells = table.cells
    sort_time_columns(cells)
    symbols = decode_symbols(cells["symbol"]) if "symbol" in cells else None
    name_the_vix(cells, symbols, settings)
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
    columns = read_times(table, symbols, mark, settings, note) | given | rates
    columns |= {
        "line": row_lines(cells),
        "strike": _strikes(cells, symbols, mark) * (settings.strike_scale or 1.0),
    }
    if rates:
        columns["doubtful_rate"] = _doubtful_rates(given, rates, settings)
    chain = pd.DataFrame(columns, copy=False)
    del columns, given, rates
    # The columns that the file lacks share one array, until pandas copies one to change it.
    unknown = pd.Series(np.nan, chain.index)
    for name in (*PRICES, *VOLS, *_MARKET, "doubtful_rate"):
        if name not in chain:
            chain[name] = unknown
    identify(chain, cells, symbols)
    if unknown_words:
        sides = _sides_by_shape(chain, cells, mark, unknown_words, note)
    chain["is_call"] = sides_from_labels(table) if np.isnan(sides).all() else sides
    chain["style"] = styles(chain.underlying, cells, symbols, settings.style)

    _read_values(chain, table, mark, settings, note)
    if settings.strike_scale is None:
        rescale_strikes(chain, cells, settings, note)
    if settings.price_scale is None:
        convert_coin_prices(chain, table, note)
    else:
        chain[list(PRICES)] *= settings.price_scale
    if chain.price.notna().any():
        _mark_untraded(chain, table, note)
    if "underlying" not in cells and settings.underlying is None:
        join_roots(chain, note)
    # Beside prices, the vendor's volatilities are a witness to ours.
    if (
        "implied_vol" in cells
        and "implied_vol" not in table.consulted
        and (vols := numbers_if_any(cells["implied_vol"], mark)) is not None
    ):
        chain["vendor_vol"] = vols.astype(np.float32)
    return chain, symbols


def _doubtful_rates(
    written: dict[str, np.ndarray], rates: dict[str, np.ndarray], settings: ReadSettings
) -> Any:
    """The larger of each row's rate and yield, of those that were taken as decimals for want of any sign."""
    in_use = [
        name for name in rates if settings.rate_unit is None and (name != "rate" or settings.rate is None)
    ]
    sizes = [np.abs(np.where(rates[name] == written[name], rates[name], 0.0)) for name in in_use]
    return np.max(sizes, axis=0) if sizes else 0.0


def _strikes(cells: dict[str, Cells], symbols: Symbols | None, mark: str) -> np.ndarray:
    if "strike" in cells:
        return to_numbers(cells["strike"], mark)
    if symbols is not None:
        return symbols.strike
    if relative := cells.keys() & {"moneyness", "log_moneyness"}:
        return to_numbers(cells[min(relative)], mark)
    raise QuoteError(f"no strike column, and column {cells['symbol'].name!r} does not hold option symbols")


def _without_side_letter(column: Cells) -> Cells:
    def bare(cell: object) -> object:
        return match[1] if isinstance(cell, str) and (match := SIDE_LETTER.fullmatch(cell)) else cell

    return column if column.is_plain() else column.rewritten(bare)


def _sides_by_shape(
    chain: pd.DataFrame, cells: dict[str, Cells], mark: str, error: CellError, note: Note
) -> np.ndarray:
    """For two words that are not both known: a call's price falls with the strike. Without prices, by their initials."""
    words = pd.Series(cells["type"].text())
    if len(kinds := sorted(set(words) - {""})) != 2:
        raise error
    is_call = {word: word[0] == "c" for word in kinds if word[0] in "cp"}
    if prices := next((cells[name] for name in PRICES[::-1] if name in cells), None):
        keys = ["word", "underlying", "quote_date", "maturity"]
        frame = (
            chain[[*keys[1:], "strike"]].assign(word=words, value=to_numbers(prices, mark)).query("value > 0")
        )
        # A column of dates may yet be missing, so take one quote of each option.
        frame = frame.drop_duplicates([*keys, "strike"]).sort_values("strike")
        moves = np.sign(frame.groupby(keys, dropna=False).value.diff())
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
            for name, prices in values.items():
                chain[name] = prices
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
    for name, vols in decimal_vols(columns, mark, settings, note).items():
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


def select(chain: pd.DataFrame, settings: ReadSettings, headers: Mapping[str, str]) -> pd.DataFrame:
    """A date or an underlying given for a file that has its own picks out those rows."""
    for name in ("quote_date", "expiry"):
        # A time has already been turned into the date on the market's clock, if it is the only source of it.
        if (given := getattr(settings, name)) is not None and name in headers and chain[name].notna().any():
            date = pd.Timestamp(given).tz_localize(None).normalize()
            if not (chosen := chain[name] == date).any():
                raise Absent(
                    f"no row has the {name.replace('_', ' ')} {date:%Y-%m-%d}: column {headers[name]!r} runs from "
                    f"{chain[name].min():%Y-%m-%d} to {chain[name].max():%Y-%m-%d}. If it holds something else, "
                    f"pass --ignore-column {headers[name]}"
                )
            chain = chain[chosen]
    return one_underlying(chain, settings)
