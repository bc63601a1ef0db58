"""Which routines have a form for CUDA, at which sizes, and what it is compiled with."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

_WARP = 32
# What any card gives a block without being asked.
_MOST_SHARED_BYTES = 48 * 1024
# Threads that share one matrix in shared memory. Fewer would leave too few warps to hide its latency.
_TEAM = 8
# The strikes of a row that one warp sums, and the points whose terms it holds at once.
_BLOCK = 32

Shapes = Sequence[tuple[int, ...]]


class Plan(NamedTuple):
    """One launch."""

    header: str
    function: str
    lanes: int = 1
    shared_bytes: int = 0  # what the function allocates. It traps if that is more.
    team: int = 1  # the threads of each lane
    units: int = 1  # of a task
    parts: int = 1  # into which each of the routine's units is cut
    workspace: int = 0  # the numbers that each item's launches leave to each other

    @property
    def macros(self) -> dict[str, Any]:
        code = {"HEADER": f'"{self.header}"', "ROUTINE": self.function}
        return {**code, "LANES": self.lanes, "TEAM": self.team, "UNITS": self.units}


def plans_for(name: str, shapes: Shapes, **settings: Any) -> list[Plan]:
    """For operands and tables of these shapes, without their leading axes. There are none where the JAX form serves.

    It does for the routines that XLA fuses with their neighbours.
    """
    plans, slopes = [], name.endswith("slopes")
    match name:
        case "row" | "row_slopes":
            plans = _row(slopes, shapes, **settings)
        case "gaussian" | "gaussian_slopes":
            (terms, _, n), lanes = shapes[0], _WARP // _TEAM
            memory = _node_bytes(n, terms, len(settings["levels"]), slopes)
            plans = [
                Plan("gaussian.h", f"gaussian<{str(slopes).lower()}>", lanes, memory, _TEAM, units=lanes)
            ]
        case "fractional" | "fractional_slopes":
            memory = _kernel_sizes(shapes[1:], settings["levels"][-1])[1] * 8 * (1 + 3 * slopes)
            plans = [Plan("fractional.h", f"fractional<{3 * slopes}>", _WARP, memory)]
        case "outline":
            plans = [Plan("outline.h", "outline")]
        case "fourier_sum":
            blocks = sum(math.ceil(size / _WARP) for size in settings["bands"])
            plans = [Plan("fourier_sum.h", "fourier_sum", _WARP, 16 * blocks * _WARP)]
        case "waves":
            blocks = math.ceil(max(settings["bands"]) / _WARP) | 1
            plans = [Plan("fourier_sum.h", "waves", _WARP, 16 * blocks * _WARP)]
        case "damped_solve" | "bounded_step":
            n, columns = shapes[0][0], shapes[4][1] if name == "damped_solve" else 1
            width = math.ceil((n + columns) / _WARP) * _WARP
            plans = [Plan("definite.h", name, _WARP, 8 * n * (width + columns + 6))]
        case "deviation":
            plans = [Plan("black.h", "black<true>")]
    return plans if all(plan.shared_bytes <= _MOST_SHARED_BYTES for plan in plans) else []


def _node_bytes(n: int, terms: int, levels: int, slopes: bool) -> int:
    """`Node::size`, for a warp of teams."""
    numbers = 3 + terms + math.comb(n + 2, 2) + n + slopes * levels * n
    return 16 * (numbers | 1) * _WARP // _TEAM


def _kernel_sizes(tables: Shapes, n: int) -> tuple[int, int]:
    """The numbers of a `Projection`, and those that finding it takes."""
    (terms, series), (_, samples, levels), (_, times), _, _, (_, contour) = tables
    fields = 7 + 2 * n * n + n + (5 + 3 * samples) * levels
    return fields, series + max(fields, n * n + times + 2 * (n + contour), terms)


def _row(slopes: bool, shapes: Shapes, levels: tuple[int, ...], curve: tuple[int], **_: Any) -> list[Plan]:
    """A thread finds a row's line, and a warp its kernel. A team factorises each matrix, and a warp sums each tile."""
    (numbers,), (strikes,), tables, nodes = shapes[0], shapes[1], shapes[2:8], shapes[-2][1]
    n, samples, lanes, template = levels[-1], tables[1][1], _WARP // _TEAM, f"<{str(slopes).lower()}>"
    results, interpolated, copies = (numbers, 5 + curve[0], 3) if slopes else (1, 1, 1)
    fields, of_kernel = _kernel_sizes(tables, n)
    of_nodes = 8 * (n + 3) + _node_bytes(n, 2, 2, slopes) + slopes * 16 * lanes * (15 + n + 6 * samples)
    of_terms = _BLOCK * (1 + 2 * results) + 2 * nodes * interpolated + 5 * _WARP * math.ceil(nodes / _WARP)
    of_lanes = 2 * (_BLOCK | 1) + ((results + 2) | 1)
    workspace = 3 + copies * fields + 2 * (nodes + 2) * interpolated
    return [
        Plan("row_line.h", "row_line" + template, workspace=workspace),
        Plan("row_line.h", "row_kernel" + template, _WARP, 8 * copies * of_kernel),
        Plan(
            "row_nodes.h",
            "row_nodes" + template,
            lanes,
            of_nodes,
            _TEAM,
            parts=math.ceil((nodes + 2) / lanes),
        ),
        Plan(
            "row_sums.h",
            "row_sums" + template,
            _WARP,
            8 * (of_terms + _WARP * of_lanes),
            parts=math.ceil(strikes / _WARP),
        ),
    ]
