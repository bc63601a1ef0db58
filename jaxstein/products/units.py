"""Valid numbers that are plainly in another unit."""

import numpy as np

from jaxstein.base.arrays import Numeric, is_traced
from jaxstein.base.messages import Refusal
from jaxstein.engine.contracts import HIGHEST_RATIO

# A volatility of 316%.
_HIGHEST_VARIANCE = 10.0


def _largest(values: Numeric) -> float:
    """Zero for what is traced."""
    return 0.0 if is_traced(values) else float(np.max(np.asarray(values), initial=0.0))


def check_variance(name: str, values: Numeric) -> None:
    if (value := _largest(values)) > _HIGHEST_VARIANCE:
        raise Refusal(
            f"{name} is an annual variance in decimals, such as 0.04 for a volatility of 20%, got {value:g}"
        )


def check_vix(name: str, values: Numeric) -> None:
    if (value := _largest(values)) > HIGHEST_RATIO:
        raise Refusal(f"{name} is a decimal, such as 0.2 for a VIX of 20, got {value:g}")
