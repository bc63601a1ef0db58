"""What a list of contracts says beyond their terms: the underlying, and for a book the size and the side of each."""

import numpy as np

from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.numbers import to_numbers
from jaxstein.market.meaning.instruments import Symbols, roots_of
from jaxstein.market.settings import QuoteError
from jaxstein.market.underlyings import family

SIGNS = {
    **dict.fromkeys(
        ("buy", "b", "bought", "bot", "long", "l", "bto", "btc", "buy to open", "buy to close"), 1.0
    ),
    **dict.fromkeys(
        ("sell", "s", "sold", "sld", "short", "sto", "stc", "sell to open", "sell to close"), -1.0
    ),
}


def holds_directions(column: Cells) -> bool:
    return any(str(cell) in SIGNS for cell in column.distinct())


def quantities(cells: dict[str, Cells], mark: str) -> np.ndarray:
    """In units of the underlying, and negative for options sold."""
    quantity = to_numbers(cells["quantity"], mark)
    if column := cells.get("side"):
        sign = column.convert(
            lambda cell: float(SIGNS.get(str(cell), "no side")), "buy or sell", np.nan, float
        )
        _refuse(column, np.isnan(sign), "the side is missing")
        _refuse(column, (sign > 0) & (quantity < 0), "it is bought, but its quantity is negative")
        quantity = sign * np.abs(quantity)
    if column := cells.get("multiplier"):
        multiplier = to_numbers(column, mark)
        _refuse(column, ~(multiplier > 0), "the multiplier is missing, or not positive")
        quantity = quantity * multiplier
    return quantity


def underlying_of(cells: dict[str, Cells], symbols: Symbols | None) -> str:
    """Empty if nothing names it."""
    sources = [cells["underlying"].text()] if "underlying" in cells else []
    sources += [roots_of(cells, symbols)] if symbols is not None else []
    found = ""
    for names in (sorted({family(name).upper() for name in set(each)} - {""}) for each in sources):
        if len(names) > 1:
            raise QuoteError(
                f"the contracts are on several underlyings ({', '.join(names[:8])}), and a fit is of one: split the file"
            )
        found = found or "".join(names)
    return found


def _refuse(column: Cells, faulty: np.ndarray, cause: str) -> None:
    if faulty.any():
        raise QuoteError(f"{column.place(faulty)}: {cause}")
