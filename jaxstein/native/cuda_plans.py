"""Which routines have a form for CUDA, at which sizes, and what it is compiled with."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

_WARP = 32
# What any card gives a block without being asked.
_MOST_SHARED_BYTES = 48 * 1024
# Threads that share one matrix in shared memory. Fewer would leave too few warps to hide its latency.
_TEAM = 8


class Plan(NamedTuple):
    header: str
    function: str
    lanes: int = 1
    bits: int = 64
    shared_bytes: int = 0  # what the function allocates. It traps if that is more.
    team: int = 1  # the threads of each lane
    units: int = 1  # of a task

    @property
    def macros(self) -> dict[str, Any]:
        code = {"HEADER": f'"{self.header}"', "ROUTINE": self.function}
        scalar = "double" if self.bits == 64 else "float"
        return {**code, "SCALAR": scalar, "LANES": self.lanes, "TEAM": self.team, "UNITS": self.units}


def plan_for(name: str, shapes: Sequence[tuple[int, ...]], bits: int, **settings: Any) -> Plan | None:
    """For operands and tables of these shapes, without their leading axes. None where the JAX form serves.

    It does for the routines that XLA fuses with their neighbours. Those that take little of the time compute in
    double precision whatever they are given.
    """
    plan = None
    match name:
        case "gaussian" | "gaussian_slopes":
            plan = _gaussian(name.endswith("slopes"), shapes[0], bits, settings["levels"])
        case "fractional" | "fractional_slopes":
            plan = _fractional(3 * name.endswith("slopes"), shapes, settings["levels"][-1])
        case "outline":
            plan = Plan("outline.h", "outline")
        case "fourier_sum":
            blocks = sum(math.ceil(size / _WARP) for size in settings["bands"])
            plan = Plan("fourier_sum.h", "fourier_sum", _WARP, bits, blocks * _WARP * bits // 4)
        case "waves":
            blocks = math.ceil(max(settings["bands"]) / _WARP) | 1
            plan = Plan("fourier_sum.h", "waves", _WARP, bits, blocks * _WARP * bits // 4)
        case "solve_definite":
            n, columns = shapes[1]
            width = math.ceil((n + columns) / _WARP) * _WARP
            plan = Plan("definite.h", "solve_definite", _WARP, shared_bytes=8 * n * (width + 1))
        case "deviation":
            plan = Plan("black.h", "black<true>")
    return plan if plan and plan.shared_bytes <= _MOST_SHARED_BYTES else None


def _gaussian(slopes: bool, matrices: tuple[int, ...], bits: int, levels: tuple[int, ...]) -> Plan:
    (terms, _, n), lanes = matrices, _WARP // _TEAM
    numbers = 3 + terms + math.comb(n + 2, 2) + n + slopes * (math.comb(n + 1, 2) + (1 + len(levels)) * n)
    function, shared_bytes = f"gaussian<{str(slopes).lower()}>", lanes * (numbers | 1) * bits // 4
    return Plan("gaussian.h", function, lanes, bits, shared_bytes, _TEAM, units=lanes)


def _fractional(directions: int, shapes: Sequence[tuple[int, ...]], n: int) -> Plan:
    _, (terms, series), (_, samples, levels), (_, times), _, _, (_, contour) = shapes
    results = 7 + 2 * n * n + n + (5 + 3 * samples) * levels
    each = series + max(results, n * n + times + 2 * (n + contour), terms)
    return Plan("fractional.h", f"fractional<{directions}>", _WARP, shared_bytes=8 * (1 + directions) * each)
