"""Measures of how smooth smiles are."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

# A smile of this many quotes zigzags if most of its turns are beyond their spreads, and this share of their values.
_FEWEST, _ROUGH = 7, 0.02
# Without a hint, pandas makes room for a group in every row.
_FEW = 256


def zigzags(smiles: np.ndarray, strike: np.ndarray, value: np.ndarray, spread: np.ndarray) -> pd.Series:
    """For each numbered smile, the median size of its turns beyond their spreads, as a share of their values.

    A turn is a quote that lies on the other side of the line between its neighbours than the one before it does.
    """
    order = np.lexsort((strike, smiles))
    turns, smiles = _turns(strike[order], value[order], spread[order]), smiles[order]
    inside = smiles[3:] == smiles[:-3]
    owners, turns = smiles[3:][inside], turns[inside]
    numbers, starts, counts = np.unique(owners, return_index=True, return_counts=True)
    ranked = turns[np.lexsort((turns, owners))]
    medians = (ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2]) / 2
    return pd.Series(medians, numbers)[counts + 3 >= _FEWEST]


def _turns(x: np.ndarray, y: np.ndarray, spread: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        off_line = y[1:-1] - y[:-2] - (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        size = np.nan_to_num(np.maximum(np.abs(off_line) - spread[1:-1], 0.0) / y[1:-1])
    return np.where(off_line[1:] * off_line[:-1] < 0, np.minimum(size[1:], size[:-1]), 0.0)


def numbered(frame: pd.DataFrame, keys: Sequence[str], within: np.ndarray | None = None) -> np.ndarray:
    """Each row's group, perhaps `within` numbered ones. For one file's rows it is several times faster than `groupby`."""
    groups = np.zeros(len(frame), int) if within is None else within.astype(int)
    for key in keys:
        codes, values = pd.factorize(frame[key].to_numpy(), use_na_sentinel=False, size_hint=_FEW)
        if len(values) > 1:
            codes += groups * len(values)
            groups = pd.factorize(codes, size_hint=_FEW)[0]
    return groups.astype(np.int32)


def is_rough(sizes: pd.Series) -> pd.Series:
    return sizes > _ROUGH


def is_one_chain(
    smiles: np.ndarray, dates: pd.Series, strike: pd.Series, value: pd.Series, spread: pd.Series
) -> bool:
    """Do most smiles mix several of these dates, and stay smooth all the same? Quotes of different days would not."""
    sizes = zigzags(smiles, strike.to_numpy(), value.to_numpy(), spread.to_numpy())
    return bool(
        (dates.groupby(smiles).nunique() > 1).mean() > 0.5 and len(sizes) and not is_rough(sizes).any()
    )


def jumps_at_the_forward(smiles: np.ndarray, quotes: pd.DataFrame) -> pd.Series:
    """For each numbered smile from the prices of puts and then calls, the step between the two, as a share of the volatility.

    The step is what the slopes on neither side explain, beyond the spreads. The quotes are in order of strike.
    """
    strike, vol, is_call = (quotes[name].to_numpy() for name in ("strike", "implied_vol", "is_call"))
    spread = (quotes.ask_vol - quotes.bid_vol).fillna(0.0).to_numpy()
    put = np.flatnonzero((np.diff(is_call) == 1) & quotes.mid.notna().to_numpy()[1:])
    put = put[(put >= 1) & (put + 2 < len(vol))]
    put = put[(smiles[put - 1] == smiles[put + 2]) & (is_call[put - 1] == 0) & (is_call[put + 2] == 1)]
    with np.errstate(all="ignore"):
        left, across, right = (
            (vol[i + 1] - vol[i]) / (strike[i + 1] - strike[i]) for i in (put - 1, put, put + 1)
        )
    step = np.abs(across - across.clip(np.minimum(left, right), np.maximum(left, right))) * (
        strike[put + 1] - strike[put]
    )
    sizes = (step - (spread[put] + spread[put + 1]) / 2) / vol[put]
    return pd.Series(sizes, smiles[put]).groupby(level=0).max()
