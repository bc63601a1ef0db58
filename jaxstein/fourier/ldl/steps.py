"""What both forms of the factorisation M = LDLᵀ return. The nodes are on the last axis."""

from typing import NamedTuple

from jaxstein.base.elementary import Split, log1p


class Steps(NamedTuple):
    excess: Split  # dⱼ − 1
    y: Split  # L⁻¹g

    def terms(self) -> tuple[Split, Split]:
        """log dⱼ and yⱼ²/dⱼ."""
        return log1p(self.excess), self.y * self.y * (self.excess + 1).reciprocal()


class Slopes(NamedTuple):
    """Also the derivatives of a⟨g, M⁻¹g⟩ − ½ log det M, summed over the levels with their weights."""

    steps: Steps
    along: list[Split]  # ⟨D, −½M⁻¹ − a·xxᵀ⟩ with x = M⁻¹g, for each stack of symmetric directions D
    in_curve: Split  # 2a·x
