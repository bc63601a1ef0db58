"""Time zones, as files and users name them."""

import datetime
import functools
import re
import zoneinfo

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
_TIME = re.compile(r"(\d:\d\d(:\d\d)?|(?<=\d)t\d{4,6})([.,]\d+)?( ?[ap]\.?m\b\.?)?")
_OFFSET = re.compile(r" ?(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?\b")
_NAME = re.compile(r"[\[(]?\b([a-z]+(?:/[a-z_-]+)*)\b[\])]?")
_OF_DATES = re.compile(
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun|on)[a-z]*"
)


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


def split_zone(text: str) -> tuple[str, datetime.tzinfo | None]:
    """A date in lower case without its zone, and the zone. Raises `ValueError` on a zone that is not known."""
    time = _TIME.search(text)
    start = time.end() if time else 0
    head, rest = text[:start], text[start:]
    if time and (offset := _OFFSET.match(rest)):
        # A zone's name may follow its offset, and so may the year.
        year = re.search(r" \d{4}$", rest[offset.end() :])
        return head + (year[0] if year else ""), _known(offset[0])
    for word in _NAME.finditer(rest):
        if zone_named(word[1]) or (time and not _OF_DATES.fullmatch(word[1])):
            return head + rest[: word.start()] + rest[word.end() :], _known(word[1])
    return text, None


def _known(name: str) -> datetime.tzinfo:
    if (zone := zone_named(name)) is None:
        raise ValueError(f"unknown time zone {name!r}")
    return zone
