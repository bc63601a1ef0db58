"""From times as they are written to instants, and to the market's own clock."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxstein.market.cells.dates import STAMP
from jaxstein.market.meaning.markets import CRYPTO, MARKETS, Market


class Instants(NamedTuple):
    local: np.ndarray  # on the market's clock if that is known, and else as written
    utc: np.ndarray | None  # None if no zone is known
    has_time: bool  # of day
    has_guessed_zone: bool = False

    @staticmethod
    def dates(days: np.ndarray) -> "Instants":
        return Instants(midnight(days), None, False)


class Clocks(NamedTuple):
    market: Market
    given: datetime.tzinfo | None  # the zone of times that name none

    def instants(self, stamps: np.ndarray) -> Instants:
        written, is_known = stamps["written"], ~np.isnat(stamps["written"])
        is_zoned = ~np.isnan(stamps["offset"])
        # Midnight stands for a date, except in a zone of a market that never closes.
        if not _has_time(written) and not (self.market == MARKETS[CRYPTO] and is_zoned.any()):
            return Instants.dates(written)
        utc = written - np.nan_to_num(stamps["offset"]).astype("timedelta64[s]")
        if (is_known & ~is_zoned).any():
            if (zone := self.given or self.market.zone) is None:
                return Instants(written, None, True)
            utc = np.where(is_zoned, utc, _to_utc(written, zone))
        home = self.market.zone or self.given
        local = _from_utc(utc, home) if home else written
        if self.market != MARKETS[CRYPTO] and not _has_time(local):
            return Instants.dates(local)
        return Instants(local, utc, True)

    def at(self, local: np.ndarray) -> Instants:
        """For times on the market's own clock."""
        home = self.market.zone or self.given
        return Instants(local, _to_utc(local, home) if home else None, True)


def stamps_of(written: np.ndarray, offset: float = np.nan) -> np.ndarray:
    stamps = np.empty(len(written), STAMP)
    stamps["written"], stamps["offset"] = written, offset
    return stamps


def midnight(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[D]").astype("datetime64[s]")


def time_of_day(times: np.ndarray) -> np.ndarray:
    return times - midnight(times)


def _has_time(times: np.ndarray) -> bool:
    return bool((time_of_day(times) > np.timedelta64(0, "s")).any())


def _to_utc(local: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    if zone == datetime.UTC:
        return local
    zoned = pd.DatetimeIndex(local).tz_localize(zone, np.ones(len(local), bool), "shift_forward")
    return zoned.tz_convert(None).to_numpy("datetime64[s]")


def _from_utc(utc: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    if zone == datetime.UTC:
        return utc
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy("datetime64[s]")
