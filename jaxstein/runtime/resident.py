"""Arrays that stay on an accelerator. Each upload is explicit, so JAX's transfer guard lets it pass."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import lenient
from jaxstein.runtime.devices import Machine, shardings

_SMALLEST = 64


def usual_size(size: int) -> int:
    """The next power of two, so that few sizes ever compile."""
    return max(_SMALLEST, 1 << (size - 1).bit_length())


def uploaded(tree: Any, machine: Machine, sliced: bool = True) -> Any:
    """Its first axes in slices over the devices, or a whole copy on each. A CPU reads the host's arrays in place."""
    if machine.on_cpu:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    places = [place for place, leaf in enumerate(leaves) if not isinstance(leaf, Array)]
    if places:
        moved = jax.device_put([leaves[place] for place in places], shardings(machine.devices)[sliced])
        for place, array in zip(places, moved, strict=True):
            leaves[place] = array
    return jax.tree.unflatten(structure, leaves)


class Mirror:
    """An array that the host writes line by line, and that programs read. A line goes up once for each change."""

    def __init__(self, initial: np.ndarray, machine: Machine) -> None:
        self._lines, self._machine = initial, machine
        self._copy: Any = None
        self._changed = np.zeros(len(initial), bool)

    def __setitem__(self, lines: Any, values: Any) -> None:
        self._lines[lines], self._changed[lines] = values, True

    def current(self) -> Any:
        if self._machine.on_cpu:
            return self._lines
        lines = np.flatnonzero(self._changed)
        if self._copy is None or (len(lines) and usual_size(len(lines)) >= len(self._lines)):
            # The upload may still be reading when the host writes again.
            self._copy = uploaded(self._lines.copy(), self._machine)
        elif len(lines):
            lines = np.resize(lines, usual_size(len(lines)))
            changes = uploaded((lines, self._lines[lines]), self._machine, sliced=False)
            self._copy = _line_writer(self._copy.sharding)(self._copy, *changes)
        self._changed[:] = False
        return self._copy


@functools.cache
def _line_writer(sharding: Any) -> Callable[..., Array]:
    return jax.jit(lambda array, lines, values: array.at[lines].set(values), out_shardings=sharding)


class Flat:
    """Arrays of one shape, as vectors of a usual size on a device. Only the last step depends on the shape."""

    def __init__(self, shape: tuple[int, ...], machine: Machine) -> None:
        self.shape, self.machine, self.size = shape, machine, usual_size(math.prod(shape))

    def upload(self, tree: Any) -> Any:
        return uploaded(
            jax.tree.map(lambda x: np.resize(np.broadcast_to(x, self.shape), self.size), tree), self.machine
        )

    def gather(self, sheets: Iterable[tuple[Any, Array]]) -> Any:
        """From each sheet's results, and the element in each of its cells. One past the end marks an empty cell."""
        results = None
        for cells, elements in sheets:
            results = _gathered(cells, elements, results, self.size)
        return results

    def shaped(self, tree: Any) -> Any:
        return _shaped(tree, self.shape)


@functools.partial(jax.jit, static_argnums=3, donate_argnums=2)
def _gathered(cells: Any, elements: Array, results: Any, size: int) -> Any:
    if results is None:
        results = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[2:]), x.dtype), cells)
    return jax.tree.map(lambda whole, x: whole.at[elements].set(x, mode="drop"), results, cells)


@functools.partial(jax.jit, static_argnums=1)
def _shaped(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: x[: math.prod(shape)].reshape(shape + x.shape[1:]), tree)


@functools.partial(jax.jit, static_argnums=0)
@lenient
def apply_on_device(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
