"""Each row's forward and discount factor: from the file, from the user, or from parity."""

import numpy as np
import pandas as pd

from jaxstein.market import parity
from jaxstein.market.settings import ReadSettings
from jaxstein.market.sheets import Note


def fill_forwards(chain: pd.DataFrame, usable: pd.Series, settings: ReadSettings, note: Note) -> None:
    """Set `forward` and `discount` where they can be known. Only `usable` rows enter parity."""
    spot = chain.spot if settings.spot is None else pd.Series(settings.spot, chain.index)
    rate = chain.rate if settings.rate is None else pd.Series(settings.rate, chain.index)
    chain["discount"] = chain.discount.fillna(np.exp(-rate * chain.maturity))
    carried = spot * np.exp(-chain.dividend.fillna(0.0) * chain.maturity) / chain.discount
    lacking = chain.forward.isna()
    # A file's spot and a user's rate say nothing of dividends, so parity goes first there.
    if settings.spot is not None or settings.rate is None:
        chain["forward"] = chain.forward.fillna(carried)
    priced = usable & chain.mid.notna()
    by_parity = _from_parity(chain[priced & (chain.forward.isna() | chain.discount.isna())])
    implied = chain[["surface", "maturity"]].join(by_parity, on=["surface", "maturity"])
    for name, plural in (("forward", "forwards"), ("discount", "discount factors")):
        if (chain[name].isna() & implied[name].notna()).any():
            note(f"{plural} from put-call parity")
            lacking &= chain.forward.notna() | implied.forward.isna()
        chain[name] = chain[name].fillna(implied[name])
    chain["forward"] = chain.forward.fillna(carried)
    if (lacking & carried.notna()).any():
        note(
            "forwards from the spot and the rate"
            + (", with no dividends" if chain.dividend.isna().all() else "")
        )
    if (undiscounted := priced & chain.forward.notna() & chain.discount.isna()).any():
        note("no rate, so prices are taken as undiscounted; --rate sets one")
        chain.loc[undiscounted, "discount"] = 1.0


def _from_parity(chain: pd.DataFrame) -> pd.DataFrame:
    key = ["surface", "maturity", "strike"]
    quotes = chain.assign(half_spread=((chain.ask - chain.bid) / 2).fillna(0.0))
    calls, puts = (quotes[quotes.is_call == side].set_index(key) for side in (1, 0))
    both = calls[["mid", "half_spread", "discount"]].join(
        puts[["mid", "half_spread"]].add_suffix("_put"), how="inner"
    )
    rows = []
    for surface, of_surface in both.reset_index().groupby("surface"):
        groups = [group for _, group in of_surface.groupby("maturity")]
        expiries = [
            parity.Pairs(
                group.maturity.iloc[0],
                group.strike.to_numpy(),
                (group.mid - group.mid_put).to_numpy(),
                (group.half_spread + group.half_spread_put).to_numpy(),
            )
            for group in groups
        ]
        for group, pairs, implied in zip(groups, expiries, parity.discounts(expiries), strict=True):
            discount = group.discount.iloc[0] if group.discount.notna().iloc[0] else implied
            rows.append((surface, pairs.maturity, parity.forward(pairs, discount), discount))
    frame = pd.DataFrame(rows, columns=["surface", "maturity", "forward", "discount"], dtype=float)
    return frame.astype({"surface": int}).set_index(["surface", "maturity"])
