"""How dates become years."""

import datetime

DAYS_A_YEAR = 365


def years_apart(first: str, second: str) -> float:
    """Of two ISO dates."""
    return (datetime.date.fromisoformat(second) - datetime.date.fromisoformat(first)).days / DAYS_A_YEAR
