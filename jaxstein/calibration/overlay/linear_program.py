"""The overlay's laws, from linear programs.

The unknowns are the prices of options on the overlay's factor, out of the money and struck at its levels. A quote's price is
linear in those. Probabilities are their second differences, and calendar spreads their differences in time.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.calibration.overlay.spreads import Spreads, lower_hull

# The levels below one, and above it.
_LOWER_LEVELS, _UPPER_LEVELS = 38, 25
# The levels next to one are this many of the shortest expiry's deviations from it.
_FIRST_STEP = 0.25
# An expiry's levels reach this factor past its farthest log-strike, and at least so many deviations.
_REACH, _LEAST_REACH = 2.0, 4.0
# A miss costs one for each half-spread outside the spread, and this inside it.
_INSIDE_COST = 0.02
# The spread is narrowed to this share, so that what is fitted to its edge is inside.
_NARROWED = 0.97
# The cost of an expiry's share of variance in the overlay. It keeps mass out of the tails, where no quote wants it.
_VARIANCE_COST = 1.0
# Effects of less than this many half-spreads are left out, which keeps the matrix sparse.
_NEGLIGIBLE = 1e-4
# A program settles so many expiries. It also sees so many later ones, since their laws must lie above these.
_WINDOW, _LOOK_AHEAD = 10, 4


class Grid(NamedTuple):
    expiries: np.ndarray
    deviations: np.ndarray  # at the money
    levels: np.ndarray
    is_free: np.ndarray  # (expiries, levels): may the option there have a price?

    @staticmethod
    def of(quotes: Spreads) -> "Grid":
        """The levels are dense near one, for short expiries, and spread out geometrically, for long ones."""
        expiries, log_strike = np.unique(quotes.maturity), np.log(quotes.strike)
        smiles = [(log_strike[own], quotes.vol[own]) for own in quotes.maturity == expiries[:, None]]
        deviations = np.array([np.interp(0.0, *smile) for smile in smiles]) * np.sqrt(expiries)
        ends = np.array([(-strikes[0], strikes[-1]) for strikes, _ in smiles])
        down, up = np.maximum.accumulate(np.maximum(_REACH * ends, _LEAST_REACH * deviations[:, None])).T
        step = _FIRST_STEP * deviations.min()
        logs = np.concatenate(
            [-_stretched(step, down[-1], _LOWER_LEVELS)[::-1], [0.0], _stretched(step, up[-1], _UPPER_LEVELS)]
        )
        is_free = (logs > -down[:, None]) & (logs < up[:, None])
        is_free[:, [0, -1]] = False
        return Grid(expiries, deviations, np.exp(logs), is_free)

    def with_times(self, times: np.ndarray) -> "Grid":
        """Each of them has the room of the next expiry."""
        expiries = np.union1d(self.expiries, times)
        deviations = np.interp(expiries, self.expiries, self.deviations / np.sqrt(self.expiries)) * np.sqrt(
            expiries
        )
        return Grid(expiries, deviations, self.levels, self.is_free[np.searchsorted(self.expiries, expiries)])

    @property
    def curvature(self) -> np.ndarray:
        """The symmetric matrix from a function at the levels to its changes of slope there."""
        differences = np.diff(np.eye(len(self.levels)), axis=0)
        return -differences.T @ (differences / np.diff(self.levels)[:, None])

    def probabilities(self, options: np.ndarray) -> np.ndarray:
        """The solver's rounding is taken out first, so that no arbitrage is left."""
        intrinsic = np.maximum(1 - self.levels, 0.0)
        calls = [
            np.interp(self.levels, *lower_hull(self.levels, row.clip(0.0) + intrinsic)) for row in options
        ]
        return ((np.maximum.accumulate(calls) - intrinsic) @ self.curvature + (self.levels == 1)).clip(
            0.0, 1.0
        )


def _stretched(step: float, end: float, count: int) -> np.ndarray:
    """`count` points a·sinh(b·i) up to `end`, of which the first is at about `step`."""
    stretch = 1.0
    for _ in range(30):
        stretch = max(np.arcsinh(end * stretch / (step * count)), 0.01)
    return end * np.sinh(stretch * np.arange(1, count + 1) / count) / np.sinh(stretch)


def solve_in_windows(grid: Grid, quotes: Spreads, prices: np.ndarray) -> np.ndarray:
    """`solve`, whose time grows with the square of the expiries, for a few of them at a time."""
    laws = np.zeros((0, len(grid.levels)))
    while (start := len(laws)) < (count := len(grid.expiries)):
        is_last = count - start <= _WINDOW + 2 * _LOOK_AHEAD
        first, end = max(start - 1, 0), count if is_last else start + _WINDOW + _LOOK_AHEAD
        window = Grid(
            grid.expiries[first:end], grid.deviations[first:end], grid.levels, grid.is_free[first:end]
        )
        own = np.isin(quotes.maturity, grid.expiries[start:end])
        found = solve(window, quotes.take(own), prices[own], known=laws[-1:] if start else None)[
            start - first :
        ]
        laws = np.concatenate([laws, found if is_last else found[:_WINDOW]])
    return laws


def solve(grid: Grid, quotes: Spreads, prices: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """The probabilities, given each quote's price with the forward at each level.

    `known` are those of the expiries that have no quotes, which then stay.
    """
    from scipy import sparse  # They would slow every start.
    from scipy.optimize import linprog

    (count, size), expiry = grid.is_free.shape, np.searchsorted(grid.expiries, quotes.maturity)
    centre, half = (quotes.bid + quotes.ask) / 2, ((quotes.ask - quotes.bid) / 2).clip(1e-14)
    # An unknown is in units of its expiry's deviation.
    units = grid.deviations[:, None] * np.ones(size)
    effects = prices @ grid.curvature * units[expiry] / half[:, None]
    effects[np.abs(effects) < _NEGLIGIBLE] = 0.0
    columns = (size * expiry[:, None] + np.arange(size)).ravel()
    on_quotes = sparse.csr_array(
        (effects.ravel(), columns, size * np.arange(len(expiry) + 1)), (len(expiry), count * size)
    )

    scaled, free = sparse.diags_array(units.ravel()), np.flatnonzero(grid.is_free)
    masses = sparse.kron(sparse.eye_array(count), grid.curvature, "csr") @ scaled
    calendar = sparse.kron(
        np.eye(count) - np.eye(count, k=-1) * grid.deviations / grid.deviations[:, None],
        sparse.eye_array(size),
    )
    floors = np.append(np.tile(1.0 * (grid.levels == 1), count)[free], np.zeros(len(free)))
    shape = -sparse.vstack([sparse.csr_array(each)[free][:, free] for each in (masses, calendar)])

    # A quote's price is its mid, plus a miss inside the spread and one outside it, on either side.
    identity = sparse.eye_array(len(expiry))
    variance = 2 * np.gradient(grid.levels) / grid.levels**2 * units / grid.deviations[:, None] ** 2
    mid = ((quotes.mid - centre) / half).clip(-_NARROWED, _NARROWED)
    inside = _INSIDE_COST * quotes.weight * (quotes.bid > 1e-300)
    costs = np.concatenate(
        [_VARIANCE_COST * variance.ravel()[free], inside, inside, quotes.weight, quotes.weight]
    )
    highest = np.concatenate(
        [np.full(len(free), np.inf), _NARROWED - mid, _NARROWED + mid, np.full(2 * len(mid), np.inf)]
    )
    bounds = np.column_stack([np.zeros(len(costs)), highest])
    if known is not None:
        is_known, held = ~np.isin(grid.expiries, quotes.maturity), np.full((count, size), np.nan)
        gains = np.subtract.outer(grid.levels, grid.levels) * np.where(grid.levels < 1, -1, 1)
        held[is_known] = known @ gains.clip(0.0) / units[is_known]
        places = np.flatnonzero(~np.isnan(held.ravel()[free]))
        bounds[places] = held.ravel()[free][places, None]
    found: Any = linprog(
        costs,
        A_ub=sparse.hstack([shape, sparse.csr_array((shape.shape[0], 4 * len(mid)))]),
        b_ub=floors,
        A_eq=sparse.hstack([on_quotes[:, free], -identity, identity, -identity, identity]),
        b_eq=mid + (centre - prices[:, grid.levels == 1][:, 0]) / half,
        bounds=bounds,
        method="highs-ipm",
    )
    if found.x is None:
        raise Refusal(f"the overlay's linear program has failed: {found.message}")
    options = np.zeros(count * size)
    options[free] = found.x[: len(free)]
    return grid.probabilities(options.reshape(count, size) * units)
