"""From a chain to out-of-the-money volatilities, with a reason for every row that is dropped."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.cells.text import Note
from jaxstein.market.finance import units
from jaxstein.market.finance.black import INVERTED, implied_vols
from jaxstein.market.finance.forwards import fill_forwards
from jaxstein.market.finance.joining import merge_close_maturities
from jaxstein.market.finance.smiles import numbered
from jaxstein.market.settings import QuoteError, ReadSettings

NO_FORWARD = "no forward"
_CONTRACT = ["surface", "maturity", "is_call", "strike"]
_EXPIRY = ["surface", "maturity"]
_LARGEST_VOL = 10.0
# A wing with one volatility and no ask may be this share off it.
_ASSUMED_SPREAD = 0.1


def clean(
    chain: pd.DataFrame, settings: ReadSettings, dividends: pd.DataFrame | None, note: Note
) -> pd.DataFrame | None:
    """Add forwards, volatilities and a `reason`, which stays empty for the rows that are kept. Returns the dividends."""
    is_plain = chain.reason == ""
    chain["mid"] = chain.price.fillna((chain.bid + chain.ask) / 2)
    _drop_unusable(chain, note)
    _check_sides(_kept(chain, *_CONTRACT, "mid"))
    units.refuse(chain, units.check_slopes(chain, note), note)
    cash = fill_forwards(chain, chain.reason == "", settings, dividends, note)
    _drop(chain, NO_FORWARD, ~(chain.forward > 0))
    _find_volatilities(chain, is_plain, note)
    _filter(chain, settings)
    return cash


def _drop(chain: pd.DataFrame, reason: str, condition: pd.Series) -> None:
    if condition.any():
        chain.loc[condition.reindex(chain.index, fill_value=False) & (chain.reason == ""), "reason"] = reason


def _kept(chain: pd.DataFrame, *names: str) -> pd.DataFrame:
    """Only these columns, since a copy of all would double the memory."""
    return chain[list(names)][chain.reason == ""]


def _drop_unusable(chain: pd.DataFrame, note: Note) -> None:
    untyped = chain.mid.notna() & chain.is_call.isna()
    _drop(chain, "incomplete", chain.strike.isna() | chain.maturity.isna() | untyped)
    _drop(chain, "expired", chain.maturity <= 0)
    is_positive = ~(chain[["strike", "forward", "spot", "discount"]] <= 0).any(axis=1)
    _drop(chain, "not positive", ~is_positive | (chain.weight < 0))
    merge_close_maturities(chain, note)
    single = chain.price.fillna(chain.implied_vol)
    bid, ask = chain.bid.fillna(chain.bid_vol), chain.ask.fillna(chain.ask_vol)
    _drop(
        chain,
        "duplicate",
        _other_series(
            _kept(chain, *_CONTRACT, "series", "is_morning", "quote_time"), (single > 0) | (bid > 0)
        ),
    )
    _drop(chain, "zero bid", (single == 0) | (single.isna() & ~(bid > 0) & (bid.notna() | ask.notna())))
    _drop(chain, "no quote", single.isna() & ~(ask > 0))
    _drop(chain, "crossed", (bid > ask) & (ask > 0))
    _drop(chain, "duplicate", _repeats(_kept(chain, *_CONTRACT, "quote_time"), ask - bid))


def _find_volatilities(chain: pd.DataFrame, is_plain: pd.Series, note: Note) -> None:
    """Of the options that are out of the money."""
    expiries = numbered(chain, _EXPIRY)
    two_sided = chain.is_call.where(is_plain).groupby(expiries).transform("nunique") == 2
    centre = chain.forward.where(is_plain).groupby(expiries).transform("median")
    _drop(chain, "in the money", two_sided & (chain.is_call == (chain.strike < centre)))
    if (is_priced := (chain.reason == "") & chain.mid.notna()).any():
        chain.loc[is_priced, ["implied_vol", "bid_vol", "ask_vol"]] = implied_vols(chain[INVERTED][is_priced])
        # Rows stamped moments apart carry different forwards; an expiry gets one.
        chain.loc[is_priced, "forward"] = centre
    chain["implied_vol"] = chain.implied_vol.fillna(
        ((chain.bid_vol + chain.ask_vol) / 2).where(chain.mid.isna())
    )
    judged = chain.reason.isin(["", "crossed"])
    _drop(
        chain, "outside no-arbitrage bounds", ~((chain.implied_vol > 0) & (chain.implied_vol <= _LARGEST_VOL))
    )
    units.refuse(chain, units.check_survivors(chain, judged), note)
    for name in ("bid_vol", "ask_vol"):
        chain[name] = chain[name].where(chain[name] > 0)


def _filter(chain: pd.DataFrame, settings: ReadSettings) -> None:
    # The slack forgives a maturity that the file has rounded.
    days, longest = chain.maturity * DAYS_A_YEAR, settings.max_days or np.inf
    _drop(chain, "filtered by maturity", (days < settings.min_days - 0.01) | (days > longest + 0.01))
    live = _kept(chain, "implied_vol", "maturity", "forward", "strike")
    deviation = live.implied_vol * np.sqrt(live.maturity)
    d1 = np.log(live.forward / live.strike) / deviation + deviation / 2
    _drop(
        chain,
        "filtered by delta",
        (d1 < _quantile(settings.min_delta)) | (d1 > _quantile(settings.max_delta)),
    )
    _drop(chain, "zero weight", chain.weight == 0)


def wings(chain: pd.DataFrame) -> pd.DataFrame:
    """Of a cleaned chain: the options out of the money that are too far out to fit, or have no bid, at the kept expiries."""
    names = [*_CONTRACT, "reason", "mid", "bid", "ask", "implied_vol", "bid_vol", "ask_vol"]
    far = chain[names][chain.reason.isin(["filtered by delta", "zero bid"]) & (chain.weight != 0)]
    far = far.merge(_kept(chain, *_EXPIRY, "forward", "discount").drop_duplicates(_EXPIRY), on=_EXPIRY)
    far = far[~((far.reason == "zero bid") & (far.is_call == (far.strike < far.forward)))]
    priced = far[(far.reason == "zero bid") & (far.ask > 0)]
    if len(priced):
        far.loc[priced.index, "ask_vol"] = implied_vols(priced)[:, 2]
    vol = far.implied_vol.where(far.reason != "zero bid")
    far = far.assign(
        bid_vol=far.bid_vol.where(far.ask_vol.notna(), vol * (1 - _ASSUMED_SPREAD))
        .where(vol.notna())
        .fillna(0.0),
        ask_vol=far.ask_vol.fillna(vol * (1 + _ASSUMED_SPREAD)),
    )
    far = far[(far.ask_vol > 0) & (far.ask_vol <= _LARGEST_VOL) & (far.bid_vol <= far.ask_vol)]
    far = far.sort_values([*_EXPIRY, "strike"], kind="stable", ignore_index=True)
    return far[[*_EXPIRY, "strike", "forward", "bid_vol", "ask_vol"]]


def _quantile(delta: float) -> float:
    return NormalDist().inv_cdf(delta) if 0 < delta < 1 else np.copysign(np.inf, delta - 0.5)


def _other_series(chain: pd.DataFrame, quoted: pd.Series) -> pd.Series:
    """Where series share an expiry, such as AM and PM options, the rows of all but the best quoted one.

    Roots that settle together are one series. So are roots that only split the strikes between them.
    """
    is_repeated = pd.Series(numbered(chain, _CONTRACT), chain.index).duplicated(keep=False)
    if not is_repeated.any() and chain.is_morning.nunique() < 2:
        return is_repeated
    names = pd.Series(pd.factorize(chain.series, sort=True)[0], chain.index)
    series = (
        (2 * names + _runs(chain).where(chain.series == "", 0))
        .where(chain.is_morning.isna(), 1 - chain.is_morning)
        .rename("series")
    )
    keys = [chain.surface, chain.maturity, series]
    is_rival = chain.is_morning.notna() | (
        is_repeated.groupby(keys).transform("mean") > np.where(chain.series == "", 0, 0.5)
    )
    # The most quotes win, and then the first name.
    score = quoted[chain.index].groupby(keys).transform("sum") - series / (series.max() + 1)
    is_best = score == score.groupby(keys[:2]).transform("max")
    return ~is_best & is_rival


def _runs(chain: pd.DataFrame) -> pd.Series:
    """Unnamed series show as repeated strikes, in a second ascending run through an expiry."""
    keys = [chain[name] for name in _EXPIRY]
    sides = [*keys, chain.is_call.fillna(-1), chain.quote_time.fillna(pd.Timestamp(0))]
    runs = (chain.strike.groupby(sides).diff() < 0).groupby(sides).cumsum()
    repeats = chain.duplicated([*_CONTRACT, "quote_time"]).groupby(keys).transform("mean")
    return runs.where((repeats > 0.15) & (runs.groupby(keys).transform("max") == 1), 0)


def _repeats(chain: pd.DataFrame, spread: pd.Series) -> pd.Series:
    """All but the latest, then the tightest, of a contract's quotes."""
    quotes = pd.DataFrame(
        {"contract": numbered(chain, _CONTRACT), "time": chain.quote_time, "spread": spread[chain.index]}
    )
    quotes = quotes[quotes.contract.duplicated(keep=False)]
    return quotes.sort_values(
        ["time", "spread"], ascending=[False, True], kind="stable"
    ).contract.duplicated()


def _check_sides(chain: pd.DataFrame) -> None:
    priced = chain[chain.mid.notna()].sort_values(_CONTRACT)
    wrong_way = priced.groupby(_CONTRACT[:-1]).mid.diff() * (2 * priced.is_call - 1)
    if (wrong_way > 0).sum() > 3 * (wrong_way < 0).sum() + 3:
        raise QuoteError("call prices rise with the strike, or put prices fall: are calls and puts swapped?")
