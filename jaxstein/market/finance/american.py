"""Which options are American, and their prices without the premium for early exercise."""

import math

import numpy as np
import pandas as pd

from jaxstein.market.cells.text import Note
from jaxstein.market.finance import parity
from jaxstein.market.finance.black import both_prices, implied_vols
from jaxstein.market.finance.carry_fit import (
    LATE,
    LOG_FORWARD,
    RATE,
    USUAL_RATE,
    YIELD,
    Carried,
    Expiries,
    Pairs,
    fit_carry,
)
from jaxstein.market.finance.cash import by_surface, cash_value
from jaxstein.market.meaning.markets import Style
from jaxstein.market.settings import QuoteError, ReadSettings

IN_DOUBT, EXERCISED = "premium in doubt", "worth exercising"
# So many pairs of an expiry are fitted, within so many standard deviations of the money.
_PAIRS, _REACH = 20, 2.5
# The style is told by so many surfaces, each with its first expiry and so many of its last.
_SURFACES_TESTED, _EXPIRIES_TESTED = 3, 4
# Their prices decide if the other style fits this much worse, and beyond chance.
_WORSE, _EVIDENCE = 1.5, 5.0
# An expiry is left out if its premia are in doubt by more than this much volatility.
_MOST_DOUBT = 0.0025
_ROUNDS, _SETTLED = 12, 1e-5
_EXPIRY = ["surface", "maturity"]


def are_american(
    chain: pd.DataFrame, priced: pd.Series, cash: pd.DataFrame | None, settings: ReadSettings, note: Note
) -> pd.Series:
    """As the user or the file says; or else as the prices show; or else as the root does."""
    stated, is_open = (
        chain["style"] == Style.AMERICAN,
        priced & chain["style"].isin([Style.UNKNOWN, Style.LISTED_AS_AMERICAN]),
    )
    if not is_open.any():
        return stated
    by_root = bool((chain["style"][is_open] == Style.LISTED_AS_AMERICAN).any())
    tested = chain[is_open & chain.surface.isin(chain.surface[is_open].unique()[:_SURFACES_TESTED])]
    times = tested.groupby("surface").maturity
    tested = tested[
        (times.rank(method="dense", ascending=False) <= _EXPIRIES_TESTED) | (times.rank(method="dense") == 1)
    ]
    by_prices = _style_by_prices(tested, cash, settings)
    if by_root and by_prices is False:
        note(
            "such options are listed as American, but these prices are European; --style american overrides that"
        )
    elif by_root or by_prices:
        note(
            f"by their {'prices' if by_prices else 'root'} the options are American; --style european overrides that"
        )
        return chain["style"] != Style.EUROPEAN
    return stated


def _style_by_prices(options: pd.DataFrame, cash: pd.DataFrame | None, settings: ReadSettings) -> bool | None:
    if (found := _gathered(options, cash, settings)) is None:
        return None
    expiries, pairs, start, _ = found
    if (count := int(pairs.counts.sum())) < parity.ENOUGH_PAIRS:
        return None
    american, european = (
        fit_carry(expiries, pairs, start),
        fit_carry(expiries, pairs, start, is_american=False),
    )
    closer, gaps = np.log(european.noise / american.noise), american.unknowns - european.unknowns
    if abs(gain := float(closer @ pairs.counts)) > max(_EVIDENCE, count * math.log(_WORSE)):
        return gain > 0
    # Prices that fit better as European, at a like rate and with nearly the same volatilities, need no premia.
    is_simpler = gain < 0 and (gaps[:, RATE] < european.unknowns[:, RATE]).all()
    is_same = (abs(gaps[:, LOG_FORWARD]) / expiries.maturity**0.5).max() < _MOST_DOUBT / 2
    return False if is_simpler and is_same else None


def make_european(
    chain: pd.DataFrame, rows: pd.Series, cash: pd.DataFrame | None, settings: ReadSettings, note: Note
) -> None:
    """Lower the prices of these rows by their premia, and give their expiries a forward, a discount factor and a yield."""
    if (found := _gathered(chain[rows], cash, settings)) is None:
        return
    (expiries, _, _, index), fit = found, fit_carry(*found[:3])
    note("the forwards agree with the premia for early exercise, which are taken out")
    if abs(shift := np.median(np.nan_to_num(fit.unknowns[:, RATE] - expiries.rate))) > 0.001:
        note(f"calls and puts agree better at a rate {shift:+.2%} from the given one, which is used")
    numbers = pd.Series(index.get_indexer(pd.MultiIndex.from_frame(chain[_EXPIRY])), chain.index)
    numbers = numbers[(numbers >= 0) & chain.american]
    own = fit.unknowns[numbers]
    chain.loc[numbers.index, ["forward", "discount", "dividend_yield", "late_dividend"]] = np.column_stack(
        [
            forward := np.exp(own[:, LOG_FORWARD]),
            np.exp(-own[:, RATE] * expiries.maturity[numbers]),
            own[:, YIELD],
            own[:, LATE] * forward,
        ]
    )
    rows = rows & chain.index.isin(numbers.index)
    if (in_doubt := ~(fit.doubt < _MOST_DOUBT)).any():
        _leave_out(expiries, fit, in_doubt, note)
        chain.loc[numbers.index[in_doubt[numbers] & rows[numbers.index]], "reason"] = IN_DOUBT
    options = chain[rows & (chain.reason == "")]
    # An option in the money is used only where its expiry lacks the other type.
    is_alone = options.groupby(_EXPIRY).is_call.transform("nunique") == 1
    options = options[is_alone | (options.is_call != (options.strike < options.forward))]
    premium = _premia(options, expiries, fit, numbers[options.index].to_numpy())
    chain.loc[options.index[np.isnan(premium)], "reason"] = EXERCISED
    chain.loc[options.index, ["mid", "bid", "ask"]] -= np.nan_to_num(premium)[:, None]


def _leave_out(expiries: Expiries, fit: Carried, in_doubt: np.ndarray, note: Note) -> None:
    lacks_rate = in_doubt & np.isnan(expiries.rate) & (fit.doubt_of_rate > fit.doubt / 2)
    asked = ["the rate with --rate"] * bool(lacks_rate.any())
    if (lacks_dividends := in_doubt & ~lacks_rate).any():
        asked += ["the spot with --spot"] * bool(np.isnan(expiries.spot[lacks_dividends]).any())
        asked += ["the dividends with --dividends FILE"]
    fault = (
        f"at {in_doubt.sum()} of {len(in_doubt)} expiries the American prices leave the premium for early exercise in doubt, by "
        f"up to {np.nanmax(fit.doubt, initial=0):.2%} of volatility"
    )
    if in_doubt.all():
        raise QuoteError(f"{fault}: give {' and '.join(asked)}")
    note(f"warning: {fault}, so they are left out: give {' and '.join(asked)}")


def _premia(options: pd.DataFrame, expiries: Expiries, fit: Carried, of: np.ndarray) -> np.ndarray:
    """Each is that at the volatility of its price less itself. NaN where the price says too little of that."""
    premium, vol = np.zeros(len(options)), implied_vols(options)[:, 0]
    todo = np.flatnonzero(np.isfinite(vol))
    for _ in range(_ROUNDS):
        own = options.iloc[todo]
        terms = expiries.options(fit.unknowns, of[todo], own.strike.to_numpy(), own.is_call.to_numpy())
        premium[todo] = np.subtract(*both_prices(vol[todo], terms))
        before, vol[todo] = vol[todo], implied_vols(own.assign(mid=own.mid - premium[todo]))[:, 0]
        premium[todo[np.isnan(vol[todo])]] = np.nan
        if not len(todo := todo[np.abs(vol[todo] - before) > _SETTLED]):
            break
    premium[todo] = np.nan
    return premium


def _gathered(
    options: pd.DataFrame, cash: pd.DataFrame | None, settings: ReadSettings
) -> tuple[Expiries, Pairs, np.ndarray, pd.Index] | None:
    """The expiries that have a forward to start from, their pairs, those forwards, and their index."""
    given = options.groupby(_EXPIRY)[["spot", "discount", "dividend", "forward"]].median()
    given["rate"] = -np.log(given.discount) / given.index.get_level_values("maturity")
    terms = (
        given.index.to_frame(index=False)
        .set_index(given.index)
        .assign(growth=given.rate - given.dividend.fillna(0.0))
    )
    start = given.forward.fillna(
        (given.spot - cash_value(terms, cash)) * np.exp(terms.growth * terms.maturity)
    )
    discount = given.discount.fillna(np.exp(-USUAL_RATE * terms.maturity))
    keys = [*_EXPIRY, "strike"]
    calls, puts = (
        options.loc[options.is_call == side, [*keys, "mid", "bid", "ask"]].set_index(keys) for side in (1, 0)
    )
    pairs = calls.join(puts.add_suffix("_put"), how="inner").sort_index().reset_index("strike")
    if settings.forward_from == "given":
        pairs = pairs[start.reindex(pairs.index).isna()]
    gap = pairs.mid - pairs.mid_put
    nearest = gap.abs().groupby(level=_EXPIRY).rank(method="first") <= 3
    start = (pairs.strike + gap)[nearest].groupby(level=_EXPIRY).median().reindex(given.index).fillna(start)

    options = options[[*keys, "is_call", "mid", "bid", "ask"]].join(
        pd.DataFrame({"forward": start, "discount": discount}), on=_EXPIRY
    )
    options = options[options.forward > 0].assign(distance=lambda x: np.abs(np.log(x.strike / x.forward)))
    options = options.assign(vol=implied_vols(options)[:, 0]).query("vol > 0")
    if options.empty:
        return None
    level = options.sort_values("distance").groupby(_EXPIRY).head(4).groupby(_EXPIRY).vol.median()
    given, start, terms = given.loc[level.index], start.loc[level.index], terms.loc[level.index]
    outside = options[options.is_call != (options.strike < options.forward)].set_index(keys)[
        ["vol", "distance", "forward"]
    ]
    pairs = pairs.reset_index().merge(outside.reset_index(), on=keys)
    deviation = pairs.vol * np.sqrt(pairs.maturity)
    pairs["tolerance"] = (pairs.ask - pairs.bid + pairs.ask_put - pairs.bid_put).fillna(
        0.0
    ) / 2 + 0.002 * pairs.forward * deviation
    pairs = pairs[pairs.distance < _REACH * deviation]
    order, size = (pairs.groupby(_EXPIRY).cumcount(), pairs.groupby(_EXPIRY).strike.transform("size"))
    pairs = pairs[order * _PAIRS // size != (order - 1) * _PAIRS // size]
    probes = terms[_EXPIRY].assign(strike=start, vol=level, mid=0.0, mid_put=0.0, tolerance=np.inf)
    pairs = pd.concat([probes.reset_index(drop=True), pairs]).sort_values(_EXPIRY, kind="stable")
    expiries = Expiries(
        pd.factorize(terms.surface)[0],
        terms.maturity.to_numpy(),
        *(given[name].to_numpy() for name in ("spot", "rate", "dividend", "forward")),
        *by_surface(terms.surface, cash),
    )  # type: ignore[call-arg]
    of = level.index.get_indexer(pd.MultiIndex.from_frame(pairs[_EXPIRY]))
    columns = pairs[["strike", "mid", "mid_put", "tolerance", "vol"]].to_numpy().T
    return expiries, Pairs(of, columns[0], columns[1:3], *columns[3:]), start.to_numpy(), level.index
