"""The names of underlyings."""

import re

INDICES = "spx", "xsp", "ndx", "rut", "djx", "vix", "oex"
# The roots of their weekly, quarterly and afternoon series. Any other name that ends in W is its own underlying.
_SERIES = {index + ending: index for index in INDICES for ending in ("w", "q", "p", "pm", "am")}


def family(name: str) -> str:
    """SPX, ^SPX and SPXW are one underlying; SPX and SPY are two."""
    bare = re.sub(r"^([\^$._]+|i:)|( [a-z]{2})? (index|equity)$|\.[0x]$", "", name)
    return _SERIES.get(bare, bare)
