"""From a chain to out-of-the-money volatilities, with a reason for every row that is dropped."""

from statistics import NormalDist

import jax
import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.cells.text import Note
from jaxstein.market.finance import units
from jaxstein.market.finance.forwards import fill_forwards
from jaxstein.market.finance.smiles import merge_close_maturities, warn_of_zigzags
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.products.black import black_implied_vol
from jaxstein.runtime.devices import machine_for_batch
from jaxstein.runtime.programs import Task, compile_task

NO_FORWARD = "no forward"
_CONTRACT = ["surface", "maturity", "is_call", "strike"]
_EXPIRY = ["surface", "maturity"]
_LARGEST_VOL = 10.0
# A wing with one volatility and no ask may be this share off it.
_ASSUMED_SPREAD = 0.1
# One program takes the quotes of any file, so many at a time.
_PIECE = 512


def clean(chain: pd.DataFrame, settings: ReadSettings, note: Note) -> pd.DataFrame:
    """The chain with forwards, volatilities and a `reason`, which is empty for the rows that are kept."""
    chain = chain.reset_index(drop=True)

    def drop(reason: str, condition: pd.Series) -> None:
        chain.loc[condition.reindex(chain.index, fill_value=False) & (chain.reason == ""), "reason"] = reason

    def kept() -> pd.DataFrame:
        return chain[chain.reason == ""]

    plain = chain.reason == ""
    single = chain.price.fillna(chain.implied_vol)
    bid, ask = chain.bid.fillna(chain.bid_vol), chain.ask.fillna(chain.ask_vol)
    chain["mid"] = chain.price.fillna((chain.bid + chain.ask) / 2)
    untyped = chain.mid.notna() & chain.is_call.isna()
    drop("incomplete", chain.strike.isna() | chain.maturity.isna() | untyped)
    drop("expired", chain.maturity <= 0)
    drop(
        "not positive",
        (chain[["strike", "forward", "spot", "discount"]] <= 0).any(axis=1) | (chain.weight < 0),
    )
    merge_close_maturities(chain, note)
    drop("duplicate", _other_series(kept(), (single > 0) | (bid > 0)))
    drop("zero bid", (single == 0) | (single.isna() & ~(bid > 0) & (bid.notna() | ask.notna())))
    drop("no quote", single.isna() & ~(ask > 0))
    drop("crossed", (bid > ask) & (ask > 0))
    drop("duplicate", _repeats(kept().assign(spread=ask - bid)))
    _check_sides(kept())
    units.refuse(chain, units.check_slopes(chain, note), note)

    fill_forwards(chain, chain.reason == "", settings, lambda quotes: _implied_vols(quotes)[:, 0], note)
    drop(NO_FORWARD, ~(chain.forward > 0))
    two_sided = (
        chain.is_call.where(plain).groupby([chain.surface, chain.maturity], dropna=False).transform("nunique")
        == 2
    )
    centre = (
        chain.forward.where(plain).groupby([chain.surface, chain.maturity], dropna=False).transform("median")
    )
    drop("in the money", two_sided & (chain.is_call == (chain.strike < centre)))

    priced = kept()[kept().mid.notna()]
    if len(priced):
        chain.loc[priced.index, ["implied_vol", "bid_vol", "ask_vol"]] = _implied_vols(priced)
        # Rows stamped moments apart carry different forwards; an expiry gets one.
        chain.loc[priced.index, "forward"] = centre
    chain["implied_vol"] = chain.implied_vol.fillna(
        ((chain.bid_vol + chain.ask_vol) / 2).where(chain.mid.isna())
    )
    judged = chain.reason.isin(["", "crossed"])
    drop("outside no-arbitrage bounds", ~((chain.implied_vol > 0) & (chain.implied_vol <= _LARGEST_VOL)))
    units.refuse(chain, units.check_survivors(chain, judged), note)
    chain[["bid_vol", "ask_vol"]] = chain[["bid_vol", "ask_vol"]].where(lambda vols: vols > 0)

    # The slack forgives a maturity that the file has rounded.
    days = chain.maturity * DAYS_A_YEAR
    drop(
        "filtered by maturity",
        (days < settings.min_days - 0.01) | (days > (settings.max_days or np.inf) + 0.01),
    )
    live = kept()
    deviation = live.implied_vol * np.sqrt(live.maturity)
    d1 = np.log(live.forward / live.strike) / deviation + deviation / 2
    drop("filtered by delta", (d1 < _quantile(settings.min_delta)) | (d1 > _quantile(settings.max_delta)))
    drop("zero weight", chain.weight == 0)
    warn_of_zigzags(kept(), note)
    return chain


def wings(chain: pd.DataFrame) -> pd.DataFrame:
    """Of a cleaned chain: the options out of the money that are too far out to fit, or have no bid, at the kept expiries."""
    far = chain.loc[chain.reason.isin(["filtered by delta", "zero bid"]) & (chain.weight != 0)]
    expiries = chain.loc[chain.reason == "", [*_EXPIRY, "forward", "discount"]].drop_duplicates(_EXPIRY)
    far = far.drop(columns=["forward", "discount"]).merge(expiries, on=_EXPIRY)
    far = far[~((far.reason == "zero bid") & (far.is_call == (far.strike < far.forward)))]
    priced = far[(far.reason == "zero bid") & (far.ask > 0)]
    if len(priced):
        far.loc[priced.index, "ask_vol"] = _implied_vols(priced)[:, 2]
    vol = far.implied_vol.where(far.reason != "zero bid")
    far = far.assign(
        bid_vol=far.bid_vol.where(far.ask_vol.notna(), vol * (1 - _ASSUMED_SPREAD))
        .where(vol.notna())
        .fillna(0.0),
        ask_vol=far.ask_vol.fillna(vol * (1 + _ASSUMED_SPREAD)),
    )
    far = far[(far.ask_vol > 0) & (far.ask_vol <= _LARGEST_VOL) & (far.bid_vol <= far.ask_vol)]
    return far[["surface", "maturity", "strike", "forward", "bid_vol", "ask_vol"]].reset_index(drop=True)


def _quantile(delta: float) -> float:
    return NormalDist().inv_cdf(delta) if 0 < delta < 1 else np.copysign(np.inf, delta - 0.5)


def _other_series(chain: pd.DataFrame, quoted: pd.Series) -> pd.Series:
    """Where series share an expiry, such as AM and PM options, the rows of all but the best quoted one."""
    series = chain.series.where(chain.series != "", _runs(chain).astype(str))
    ranked = chain[_EXPIRY].assign(series=series, quoted=quoted)
    ranked["count"] = ranked.groupby([*_EXPIRY, "series"]).quoted.transform("sum")
    best = (
        ranked.sort_values(["count", "series"], ascending=[False, True])
        .groupby(_EXPIRY)
        .series.transform("first")
    )
    return series != best.reindex(chain.index)


def _runs(chain: pd.DataFrame) -> pd.Series:
    """Unnamed series show as repeated strikes, in a second ascending run through an expiry."""
    keys = [chain[name] for name in _EXPIRY]
    sides = [*keys, chain.is_call.fillna(-1), chain.quote_time.fillna(pd.Timestamp(0))]
    runs = (chain.strike.groupby(sides).diff() < 0).groupby(sides).cumsum()
    repeats = chain.duplicated([*_CONTRACT, "quote_time"]).groupby(keys).transform("mean")
    return runs.where((repeats > 0.15) & (runs.groupby(keys).transform("max") == 1), 0)


def _repeats(chain: pd.DataFrame) -> pd.Series:
    """All but the latest, then the tightest, of a contract's quotes."""
    ordered = chain.sort_values(["quote_time", "spread"], ascending=[False, True], kind="stable")
    return ordered.duplicated(_CONTRACT)


def _check_sides(chain: pd.DataFrame) -> None:
    priced = chain[chain.mid.notna()].sort_values(_CONTRACT)
    wrong_way = priced.groupby(_CONTRACT[:-1]).mid.diff() * (2 * priced.is_call - 1)
    if (wrong_way > 0).sum() > 3 * (wrong_way < 0).sum() + 3:
        raise QuoteError("call prices rise with the strike, or put prices fall: are calls and puts swapped?")


def _implied_vols(quotes: pd.DataFrame) -> np.ndarray:
    """Of the mid, the bid and the ask, in float64 whatever JAX is set to."""
    table = quotes[["mid", "bid", "ask", "strike", "maturity", "forward", "discount", "is_call"]].to_numpy(
        float
    )
    pieces = np.resize(table, (-(-len(table) // _PIECE), _PIECE, table.shape[1]))
    with jax.enable_x64(True):
        program = compile_task(
            Task(_inverted, (), None, (pieces.shape[1:],), None), machine_for_batch(None, None, 1)
        )
        return np.concatenate(jax.device_get([program.call(None, piece) for piece in pieces]))[: len(table)]


def _inverted(_: None, table: jax.Array) -> jax.Array:
    return black_implied_vol(table[:, :3], *table[:, 3:].T[..., None])
