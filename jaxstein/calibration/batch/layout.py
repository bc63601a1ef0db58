"""A stack's quotes and wings, in rows of one width."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxstein.calibration.batch.jobs import WIDTH
from jaxstein.calibration.stack import Stack
from jaxstein.calibration.targets.quote_rows import Facts, QuoteRows, prepared
from jaxstein.calibration.targets.tails import Tails
from jaxstein.model.stacking import taken


class Layout(NamedTuple):
    rows: QuoteRows
    facts: Facts  # of each surface
    first_rows: np.ndarray  # of each surface, and the number of rows
    smile_rows: np.ndarray  # the first of each smile
    places: np.ndarray  # of each quote, in the flattened rows

    @staticmethod
    def of(stack: Stack, tails: Sequence[Tails | None]) -> "Layout":
        """With tails for each surface, or one for all. Wings get rows of their own, as in `in_rows`."""
        owners, (maturity, strike, forward, *of_wings) = _wings(tails, stack.size)
        firsts = np.flatnonzero(np.diff(owners + 1j * maturity, prepend=-1))
        owners, maturities = (
            np.append(stack.owners, owners[firsts]),
            np.append(stack.maturity, maturity[firsts]),
        )
        firsts = np.append(stack.first_quotes[:-1], len(stack.strike) + firsts)
        counts = np.diff(firsts, append=len(stack.strike) + len(strike))
        order, heights = np.argsort(owners, kind="stable"), -(-counts // WIDTH)
        smiles, smile_rows = np.repeat(order, heights[order]), np.empty_like(order)
        smile_rows[order] = np.cumsum(heights[order]) - heights[order]
        places = np.repeat(smile_rows * WIDTH - firsts, counts) + np.arange(counts.sum())
        of_quotes, of_wing_cells = np.split(places, [len(stack.strike)])

        cells = np.zeros((4, len(smiles) * WIDTH))
        for column, values in zip(cells, (stack.log_strike, stack.implied_vol, stack.weight), strict=False):
            column[of_quotes] = values
        cells[:, of_wing_cells] = np.log(strike / forward), *of_wings
        weights = np.broadcast_to([1.0 if each is None else each.weight for each in tails], stack.size)
        surface = owners[smiles]
        rows, facts = prepared(surface, maturities[smiles], weights[surface], *cells.reshape(4, -1, WIDTH))
        first_rows = np.searchsorted(surface, np.arange(stack.size + 1))
        return Layout(
            rows, taken(facts, first_rows[:-1]), first_rows, smile_rows[: len(stack.maturity)], of_quotes
        )

    def rows_of(self, surfaces: np.ndarray) -> np.ndarray | slice:
        """The index of these surfaces' rows."""
        if np.array_equal(surfaces, np.arange(len(self.first_rows) - 1)):
            return slice(None)
        heights = np.diff(self.first_rows)[surfaces]
        return np.repeat(self.first_rows[surfaces] - np.cumsum(heights) + heights, heights) + np.arange(
            heights.sum()
        )


def _wings(tails: Sequence[Tails | None], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The surface of each, and the columns of `Tails.bands`."""
    bands = [np.zeros((6, 0)) if each is None else np.array(each.bands()) for each in tails]
    sizes = np.broadcast_to([each.shape[1] for each in bands], count)
    return np.repeat(np.arange(count), sizes), np.tile(np.hstack(bands), count // len(bands))
