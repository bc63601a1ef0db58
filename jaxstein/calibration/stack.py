"""The quotes of many concrete surfaces in flat arrays, so that no Python runs for each."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxstein.base.arrays import is_traced
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.calibration.surface import Surface, Surfaces, check_surface

# The skew is read this many standard deviations either side, which spans a few listed strikes.
_SKEW_REACH = 0.25
_FIELDS = "maturity", "strike", "forward", "implied_vol", "weight"


class Cells(NamedTuple):
    """Every element of some surfaces, with the padding, one surface after the other."""

    shapes: list[tuple[int, ...]]
    edges: np.ndarray  # where each surface begins, and the last one ends
    columns: list[np.ndarray]

    @staticmethod
    def of(surfaces: Sequence[Any], positions: np.ndarray) -> "Cells":
        """What is no `Surface` has no cells."""
        if isinstance(surfaces, Surfaces):
            size = math.prod(shape := surfaces.shape[1:])
            columns = [surfaces.arrays[name][positions].ravel() for name in _FIELDS]
            return Cells([shape] * len(positions), size * np.arange(len(positions) + 1), columns)
        own = [surfaces[position] for position in positions]
        if is_traced(own):
            raise Refusal("a batch needs concrete quotes: call it outside jit, vmap and grad")
        shapes = [each.shape if isinstance(each, Surface) else (0,) for each in own]
        edges = np.cumsum([0, *map(math.prod, shapes)])
        table = np.empty((len(_FIELDS), edges[-1]))
        for surface, shape, start, end in zip(own, shapes, edges, edges[1:], strict=False):
            for column, name in zip(table, _FIELDS if end > start else (), strict=False):
                column[start:end].reshape(shape)[...] = getattr(surface, name)
        return Cells(shapes, edges, list(table))

    def are_sound(self) -> np.ndarray:
        """For each surface, whether `check_surface` passes it."""
        *quoted, weight = self.columns
        is_sound, live = np.diff(self.edges) > 0, weight > 0
        if not live.all():
            is_sound &= self._counts(live) > 0
        for column, valid in zip(self.columns, [POSITIVE] * len(quoted) + [NON_NEGATIVE], strict=True):
            if not (valid.contains(column.min(initial=1.0)) and valid.contains(column.max(initial=1.0))):
                is_sound &= self._counts(~valid.contains(column) & (live | (column is weight))) == 0
        return is_sound

    def _counts(self, flags: np.ndarray) -> np.ndarray:
        return np.diff(np.searchsorted(np.flatnonzero(flags), self.edges))


class Stack(NamedTuple):
    """Quotes without padding, in order of surface, maturity and log-strike. A smile is those of one maturity."""

    first_smiles: np.ndarray  # of each surface, and the number of smiles
    first_quotes: np.ndarray  # of each smile, and the number of quotes
    maturity: np.ndarray  # of each smile
    strike: np.ndarray
    log_strike: np.ndarray
    implied_vol: np.ndarray
    weight: np.ndarray
    source: Any  # the index of the quotes' cells

    @staticmethod
    def of(cells: Cells, is_kept: np.ndarray) -> "Stack":
        """Of the surfaces that are kept, which must be sound."""
        live = cells.columns[-1] > 0
        if not is_kept.all():
            live &= np.repeat(is_kept, np.diff(cells.edges))
        source: Any = slice(None) if live.all() else np.flatnonzero(live)
        maturity, strike, forward, vol, weight = (column[source] for column in cells.columns)
        edges = np.unique(cells.edges if live.all() else np.searchsorted(source, cells.edges))
        log_strike = np.log(strike / forward)
        in_order = (maturity[1:] > maturity[:-1]) | (
            (maturity[1:] == maturity[:-1]) & (log_strike[1:] >= log_strike[:-1])
        )
        in_order[edges[1:-1] - 1] = True
        if not in_order.all():
            order = np.lexsort((log_strike, maturity, _owners(edges)))
            source = np.arange(len(live))[source][order]
            maturity, strike, log_strike, vol, weight = (
                x[order] for x in (maturity, strike, log_strike, vol, weight)
            )
        opens = np.ones(len(maturity) + 1, bool)
        opens[1:-1] = maturity[1:] != maturity[:-1]
        opens[edges] = True
        firsts = np.flatnonzero(opens)
        return Stack(
            np.searchsorted(firsts, edges),
            firsts,
            maturity[firsts[:-1]],
            strike,
            log_strike,
            vol,
            weight,
            source,
        )

    @staticmethod
    def of_one(surface: Surface) -> "Stack":
        check_surface(surface)
        return Stack.of(Cells.of([surface], np.zeros(1, int)), np.ones(1, bool))

    @property
    def size(self) -> int:
        return len(self.first_smiles) - 1

    @property
    def owners(self) -> np.ndarray:
        """The surface of each smile."""
        return _owners(self.first_smiles)

    def over_smiles(self, reduce: np.ufunc, of_quotes: np.ndarray, **options: Any) -> np.ndarray:
        return reduce.reduceat(of_quotes, self.first_quotes[:-1], **options)

    def over_surfaces(self, reduce: np.ufunc, of_smiles: np.ndarray) -> np.ndarray:
        return reduce.reduceat(of_smiles, self.first_smiles[:-1])

    def medians(self, of_smiles: np.ndarray) -> np.ndarray:
        ordered, ends = (
            of_smiles[np.lexsort((of_smiles, self.owners))],
            self.first_smiles[:-1] + self.first_smiles[1:],
        )
        return (ordered[(ends - 1) // 2] + ordered[ends // 2]) / 2

    def at_the_money(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each smile, the volatility there and its slope in log-strike."""
        levels = self._read(np.zeros(len(self.maturity)))
        reach = _SKEW_REACH * levels * np.sqrt(self.maturity)
        return levels, (self._read(reach) - self._read(-reach)) / (2 * reach)

    def _read(self, at: np.ndarray) -> np.ndarray:
        """Each smile at its own log-strike: straight between the quotes, and flat beyond them."""
        firsts, counts = self.first_quotes[:-1], np.diff(self.first_quotes)
        below = self.over_smiles(
            np.add, (self.log_strike <= np.repeat(at, counts)).view(np.uint8), dtype=np.int32
        )
        left, right = firsts + np.maximum(below - 1, 0), firsts + np.minimum(below, counts - 1)
        share = (at - self.log_strike[left]) / np.where(
            left == right, np.inf, self.log_strike[right] - self.log_strike[left]
        )
        return self.implied_vol[left] + share * (self.implied_vol[right] - self.implied_vol[left])


def _owners(edges: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(edges) - 1), np.diff(edges))
