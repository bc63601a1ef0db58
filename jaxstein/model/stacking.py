"""Concrete models whose parameters have a first axis, which counts the sets."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.base.module import Tree
from jaxstein.base.parametrised import leaves
from jaxstein.model.stein_stein import SteinStein


def is_stacked(model: SteinStein) -> bool:
    return any(leaf.spec.ndim is not None and np.ndim(leaf.value) > leaf.spec.ndim for leaf in leaves(model))


def fully_stacked(models: SteinStein) -> tuple[int, SteinStein]:
    """The number of sets, and the models with that axis on the parameters that they share too."""
    rows = [np.asarray(leaf.value, float) for leaf in leaves(models)]
    shared = [row.ndim in (0, leaf.spec.ndim) for row, leaf in zip(rows, leaves(models), strict=True)]
    counts = {len(row) for row, one in zip(rows, shared, strict=True) if not one}
    if len(counts) != 1:
        raise Refusal(
            f"models must stack its parameters along a first axis of one length, got {sorted(counts)}"
        )
    count = counts.pop()
    whole = [
        np.broadcast_to(row, (count, *row.shape)) if one else row
        for row, one in zip(rows, shared, strict=True)
    ]
    return count, jax.tree.unflatten(jax.tree.structure(models), whole)


def stacked(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *each: np.array(each), *trees)


def taken(tree: Tree, index: Any) -> Tree:
    """Along the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
