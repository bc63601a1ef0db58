"""One column of cells, as the file has it."""

import functools
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxstein.market.settings import QuoteError

_MISSING = {"", "-", "--", "–", "—", ".", "n/a", "na", "n.a.", "nan", "nat", "null", "none", "#n/a", "\\n"}
_DECORATION = re.compile(r"""^=?"(.*)"$|^'(.*)$""")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")) | {ord("−"): "-"}
_PLAIN_NUMBERS = re.compile(r"(?:(?:-?[0-9]{1,20}+(?:\.[0-9]*+)?(?:e[-+]?[0-9]{1,2})?)?\0)*+")

Parser = Callable[[Any], Any]


class CellError(QuoteError):
    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


class Cells(NamedTuple):
    """Most cells repeat, so each distinct one is kept and parsed once."""

    name: str
    uniques: np.ndarray
    codes: np.ndarray  # each row's place in `uniques`
    lines: np.ndarray
    line_word: str = "line"  # what `lines` count

    @staticmethod
    def of(name: str, values: Any, lines: np.ndarray, line_word: str = "line") -> "Cells":
        try:
            codes, uniques = pd.factorize(values, use_na_sentinel=False)
        except TypeError:  # A DataFrame's cell may hold a list.
            codes, uniques = pd.factorize(np.array(list(map(str, values)), object))
        return Cells(name, uniques, codes.astype(np.int32), lines, line_word)

    @staticmethod
    def joined(parts: Sequence["Cells"], lines: np.ndarray) -> "Cells":
        """One below the other."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(part.uniques) for part in parts[:-1])], dtype=np.int32)
        codes = np.concatenate([part.codes + start for part, start in zip(parts, starts, strict=True)])
        whole = parts[0]._replace(codes=codes, lines=lines)
        return whole.with_uniques(np.concatenate([part.uniques for part in parts]))

    def with_uniques(self, uniques: np.ndarray) -> "Cells":
        merged = Cells.of(self.name, uniques, self.lines, self.line_word)
        return merged._replace(codes=merged.codes[self.codes])

    def at(self, lines: np.ndarray) -> "Cells":
        """A row for each of these lines. The column must have one row a line."""
        return self._replace(codes=self.codes[np.searchsorted(self.lines, lines)], lines=lines)

    def place(self, rows: np.ndarray) -> str:
        """Of the first row that is marked."""
        return f"{self.line_word} {self.lines[np.argmax(rows)]}"

    def distinct(self) -> list[Any]:
        return [cell for cell in map(clean, self.uniques) if cell is not None]

    def convert(self, parse: Parser, kind: str, missing: Any, dtype: Any) -> np.ndarray:
        """`parse` raises `ValueError` on a cell that is not of this kind."""
        return self._parsed(parse, kind, missing, dtype)[self.codes]

    def rewritten(self, parse: Parser) -> "Cells":
        return self.with_uniques(self._parsed(parse, "text", "", object))

    def _parsed(self, parse: Parser, kind: str, missing: Any, dtype: Any) -> np.ndarray:
        parsed = []
        for code, cell in enumerate(self.uniques):
            try:
                parsed.append(missing if (cleaned := clean(cell)) is None else parse(cleaned))
            except (ValueError, TypeError, OverflowError):
                message = f"{self.place(self.codes == code)}, column {self.name!r}: {str(cell)[:40]!r} is not {kind}"
                raise CellError(message, self.name) from None
        return np.array(parsed, dtype)

    def text(self) -> np.ndarray:
        return self.convert(str, "text", "", object)

    def is_filled(self) -> np.ndarray:
        return self.convert(lambda _: True, "text", False, bool)

    def percent_signs(self) -> np.ndarray:
        if self.is_plain():
            return np.zeros(len(self.codes), bool)
        return self.convert(lambda cell: isinstance(cell, str) and "%" in cell, "text", False, bool)

    def is_plain(self) -> bool:
        """Is each cell empty, or the text of a number such as -12.5? Those need no cleaning, and most files have no others."""
        try:
            return bool(_PLAIN_NUMBERS.fullmatch("\0".join(self.uniques.tolist()) + "\0"))
        except TypeError:
            return False


def clean(cell: Any) -> Any:
    """Text trimmed and in lower case; None for a missing value."""
    return _clean_text(cell) if isinstance(cell, str) else cell


@functools.lru_cache(maxsize=2**12)
def _clean_text(cell: str) -> str | None:
    text = cell.strip() if cell.isascii() and "\x1a" not in cell else _plain(cell).strip()
    if text[:1] in "=\"'" and (match := _DECORATION.match(text)):
        text = (match[1] or match[2] or "").strip()
    return None if (text := text.casefold()) in _MISSING else text


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
