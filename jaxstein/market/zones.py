"""Times in text, with their zones as files and users name them."""

import datetime
import functools
import re
import zoneinfo

import dateutil.parser

NEW_YORK = zoneinfo.ZoneInfo("America/New_York")

# Hours east of UTC. Where a name serves several zones, it is that of the larger options market.
_FIXED = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0.0),
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "brt": -3},
    **{"bst": 1, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3, "msk": 3},
    **{"ist": 5.5, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11},
}
_REGIONS = {
    "et": "America/New_York",
    "ct": "America/Chicago",
    "mt": "America/Denver",
    "pt": "America/Los_Angeles",
}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?")
# What dateutil would refuse, or read as POSIX does: a region's name, the GMT before an offset, and the words after one.
_REGION = re.compile(r"[\[(]?\b([a-z]+(?:/[a-z_-]+)+)[\])]?", re.IGNORECASE)
_BESIDE_OFFSET = re.compile(r"(utc|gmt) ?(?=[+-]\d)|(?<=[+-]\d{4}) \(.*\)", re.IGNORECASE)
# Parsing it gives this year, which no quote has.
_NO_DATE = datetime.datetime(1900, 1, 1)


def zone_named(name: str) -> datetime.tzinfo | None:
    """From a name such as Europe/Berlin, ET or CEST, or an offset such as +08:00."""
    name = name.strip().casefold()
    if match := _OFFSET.fullmatch(name):
        sign, hours, minutes = match.groups("0")
        east = int(sign + "1") * (int(hours) + int(minutes) / 60)
        return datetime.timezone(datetime.timedelta(hours=east)) if abs(east) <= 14 else None
    if name in _FIXED:
        return datetime.timezone(datetime.timedelta(hours=_FIXED[name]))
    region = _REGIONS.get(name) or ("/" in name and _database().get(name))
    return zoneinfo.ZoneInfo(region) if region else None


@functools.cache
def _database() -> dict[str, str]:
    return {name.casefold(): name for name in zoneinfo.available_timezones()}


def parse_time(text: str, **order: bool) -> datetime.datetime:
    """`order` is dateutil's. Raises `ValueError` on what is no time, and on a zone that is not known."""

    def zone(name: str | None, seconds: int | None) -> datetime.tzinfo | None:
        if seconds is not None:
            return datetime.timezone(datetime.timedelta(seconds=seconds))
        if (found := zone_named(name := name or region)) is None and name:
            raise ValueError(f"unknown time zone {name!r}")
        return found

    region = "".join(_REGION.findall(text))
    return dateutil.parser.parse(
        _REGION.sub("", _BESIDE_OFFSET.sub("", text)).upper(), default=_NO_DATE, tzinfos=zone, **order
    )  # type: ignore[call-overload]
