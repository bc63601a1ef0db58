"""Seeded variations of a first start."""

from typing import NamedTuple

import numpy as np

from jaxstein.base.parametrised import leaves
from jaxstein.model.stein_stein import SteinStein

# The second start aims at the other usual minimum. These are its |κ|, its θ over the first's, and its H.
_SECOND_START = 1.0, -0.2, 0.3
# Later starts draw log |κ| from each minimum's side in turn.
_LOG_REVERSIONS = (1.0, 2.5), (-2.5, 0.0)
# They draw θ over the first's, per unit of |κ| + 1, and H, from the ranges that fits end in.
_SLOPES, _HURSTS = (-0.2, 0.4), (0.05, 0.8)
# ν over the first's is a + b·|κ|^c, which keeps the spread of X about the same.
_NU_FLOOR, _NU_PER_REVERSION, _NU_POWER = 0.35, 0.25, 0.8
# Far enough from ±1 that a further start does not begin on a bound.
_RHO_SIZE = 0.65
# Any other parameter is scattered by this much in its logarithm.
_SCATTER = 0.3
# With jumps the first start has weak mean reversion, so the second has strong: its |κ|, θ and H as above.
_SECOND_WITH_JUMPS = 3.0, 1.0, 0.3
# That first start's θ and ν are this many times smaller than the one's without jumps.
_MILDER_THETA, _MILDER_NU = 3.3, 2.0
# The second start has this many times the jumps, which are smaller by its root, for the same variance.
_MORE_JUMPS = 4.0
# Later starts draw that factor's logarithm from this range.
_LOG_MORE_JUMPS = (-1.0, 3.0)


class Variation(NamedTuple):
    """From the free parameters of a first start to those of a further one."""

    factor: np.ndarray
    offset: np.ndarray
    signed: np.ndarray  # an offset that takes the parameter's sign

    def __call__(self, point: np.ndarray) -> np.ndarray:
        return point * self.factor + self.offset + np.copysign(self.signed, point)


def variation(model: SteinStein, free: set[str], number: int) -> Variation:
    """For the further start with this number, from 1, and the parameters with these paths. It is seeded.

    Index surfaces tend to have two minima: strong mean reversion to a level, and weak mean reversion with
    a falling curve. `initial_model` aims at one, and start 1 at the other.
    """
    random = np.random.default_rng(number)
    if number == 1:
        reversion, slope, hurst = _SECOND_START if model.jumps is None else _SECOND_WITH_JUMPS
    else:
        reversion = np.exp(random.uniform(*_LOG_REVERSIONS[number % 2]))
        slope, hurst = random.uniform(*_SLOPES) * (reversion + 1), random.uniform(*_HURSTS)
    noise, more = _NU_FLOOR + _NU_PER_REVERSION * reversion**_NU_POWER, 1.0
    if model.jumps is not None:
        slope, noise = slope * _MILDER_THETA, noise * _MILDER_NU
        more = _MORE_JUMPS if number == 1 else np.exp(random.uniform(*_LOG_MORE_JUMPS))
    rules = {
        "kappa": (0.0, -reversion, 0.0),
        "hurst": (0.0, hurst, 0.0),
        "rho": (0.0, 0.0, _RHO_SIZE),
        "nu": (noise, 0.0, 0.0),
        "theta": (slope, 0.0, 0.0),
        **dict.fromkeys(("down_rate", "up_rate", "dip_rate", "jump_rate"), (more, 0.0, 0.0)),
        **dict.fromkeys(
            ("down_size", "up_size", "dip_size", "jump_mean", "jump_std"), (more**-0.5, 0.0, 0.0)
        ),
    }
    columns = []
    for leaf in leaves(model):
        scatter = np.exp(_SCATTER * (number > 1) * random.normal(size=np.size(leaf.value)))
        rule = rules.get(leaf.name) if np.ndim(leaf.value) == 0 or leaf.spec.along else None
        if leaf.path in free:
            columns += [rule or (factor, 0.0, 0.0) for factor in scatter]
    return Variation(*np.transpose(columns))
