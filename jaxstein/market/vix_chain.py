"""A chain of options on the VIX, beside the index's own. The index's forward variance is the witness to its date."""

import os
from collections.abc import Sequence

import numpy as np

from jaxstein.base.module import fields
from jaxstein.calibration.stack import Stack
from jaxstein.calibration.strip import listed_strip
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.vix_options import VixOptions
from jaxstein.engine.contracts import HIGHEST_RATIO
from jaxstein.market.cells.text import Note
from jaxstein.market.part import Part
from jaxstein.market.read import read_quotes
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.products.vix import WINDOW

# In points. No VIX has been near this.
_HIGHEST_FUTURE = 200.0
# A future over the root of the index's forward variance is a little below one, and within these.
_BELIEVABLE = 0.82, 1.15
# A chain of few strikes misses much of that variance. So a future is too high only if it is also this far above the money's.
_OVER_THE_MONEY = 1.3


def read_vix_chain(
    path: str | os.PathLike[str],
    kind: type[VixOptions],
    parts: Sequence[Part],
    settings: ReadSettings,
    note: Note,
) -> list[VixOptions | None]:
    """The target of each surface; None for one whose date the file lacks."""
    if any(part.underlying == "VIX" for part in parts):
        raise QuoteError(f"the quotes beside {os.fspath(path)} are on the VIX: are the files swapped?")
    dates = {part.quote_date for part in parts}
    given = {"date_order": settings.date_order, "decimal": settings.decimal, "underlying": "VIX"}
    note(f"{os.fspath(path)} is read as options on the VIX")
    chains = read_quotes(
        path, **given, **({"quote_date": parts[0].quote_date} if len(dates) == 1 else {})
    ).parts()
    try:
        own = {chain.quote_date: chain for chain in _on_the_vix(chains)}
        if dates == {None} and len(own) == 1:
            own = dict.fromkeys(dates, *own.values())
        if not dates & own.keys():
            raise QuoteError(
                f"its date is {_named(set(own))}, but that of the index's quotes is {_named(dates)}"
            )
        found = [
            _target(kind, own[part.quote_date], part) if part.quote_date in own else None for part in parts
        ]
    except QuoteError as error:
        raise QuoteError(f"{os.fspath(path)}: {error}") from None
    if missing := sum(each is None for each in found):
        note(
            f"warning: {os.fspath(path)} has no quotes for {missing} of the dates, which are fitted without it"
        )
    return found


def _named(dates: set[str | None]) -> str:
    known = sorted(filter(None, dates))
    return "not given" if not known else known[0] if len(known) == 1 else f"{known[0]} to {known[-1]}"


def _on_the_vix(chains: list[Part]) -> list[Part]:
    quoted = [chain for chain in chains if len(chain.columns["strike"])]
    if (forward := np.median(quoted[0].columns["forward"])) > _HIGHEST_FUTURE:
        raise QuoteError(f"its forwards are about {forward:.0f}, which is no VIX: are the files swapped?")
    return quoted


def _target(kind: type[VixOptions], chain: Part, index: Part) -> VixOptions:
    maturity, strike, future, *rest = (
        getattr(chain.surface("equal"), field.name) for field in fields(Surface)
    )
    unit = 100.0 if np.median(future) > HIGHEST_RATIO else 1.0
    if len(index.columns["strike"]):
        _check_level(maturity, future / unit, index)
    return kind(maturity, strike / unit, future / unit, *(np.nan if x is None else x for x in rest))


def _check_level(maturity: np.ndarray, future: np.ndarray, index: Part) -> None:
    times, variance = listed_strip(surface := index.surface("equal"), index.tails(1.0))
    starts, places = np.unique(maturity, return_index=True)
    if not (is_seen := starts + WINDOW / 2 < times[-1]).any():
        return
    ends = np.minimum([starts, starts + WINDOW], times[-1])[:, is_seen]

    def forward_vol(variance: np.ndarray) -> float:
        totals = np.interp(ends, np.append(0.0, times), np.append(0.0, variance * times))
        return np.sqrt(np.maximum(np.diff(totals, axis=0), 0.0).sum() / np.diff(ends, axis=0).sum())

    level, implied = np.sqrt(np.mean(future[places][is_seen] ** 2)), forward_vol(variance)
    highest = max(
        _BELIEVABLE[1] * implied, _OVER_THE_MONEY * forward_vol(Stack.of_one(surface).at_the_money()[0] ** 2)
    )
    if not _BELIEVABLE[0] * implied < level < highest:
        raise QuoteError(
            f"its futures are about {100 * level:.1f}{' on ' + index.quote_date if index.quote_date else ''}, but the index's "
            f"options put them near {100 * implied:.1f}: the chains are of different dates, or the files are swapped"
        )
