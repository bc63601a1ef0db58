"""Direct calls and batches: the host cuts the rows into blocks, for a program whose shape depends on no contract."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import precision
from jaxstein.base.grouping import Rows, map_fields, picked, row_keys, shape_of
from jaxstein.base.mapping import in_blocks, mapped
from jaxstein.base.packing import Packing, packed
from jaxstein.engine.pricer import Pricer
from jaxstein.engine.product import Product, Valued
from jaxstein.model.stein_stein import SteinStein
from jaxstein.runtime.compiler import jax_settings
from jaxstein.runtime.devices import Machine, uploaded
from jaxstein.runtime.identity import current_identity
from jaxstein.runtime.programs import Task, compile_within_memory, keep

# One call on a CPU loops over up to so many blocks, and skips the empty ones.
_BLOCKS_A_CALL = 6
# Parameter sets go together until they fill about so many calls.
_CALLS_TOGETHER = 8
_KEPT_CONTRACTS = 10_000


class Blocks:
    """A program, and the rows of concrete terms that are not empty, for padded models of one kind.

    It serves any terms with the same shapes and maturities.
    """

    def __init__(
        self,
        product: Product,
        example: SteinStein,
        terms: Any,
        pricer: Pricer,
        machine: Machine,
        sets: int = 1,
    ) -> None:
        self.machine, self.shape, devices = machine, shape_of(terms), len(machine.devices)
        self.rows, structure = (
            Rows.of(_spread_to(self.shape, row_keys(terms)), product.width),
            jax.tree.structure(terms),
        )
        count, model = len(self.rows.source), Packing.of_floats(example)

        def task(block: int) -> Task:
            height = devices * block * (_BLOCKS_A_CALL if machine.on_cpu and block > 1 else 1)
            shapes = (devices,), (height, model.width), (height, len(jax.tree.leaves(terms)), product.width)
            return Task(_on_rows, (product, model, structure, block), pricer, shapes, product.title)

        block = machine.block(sets * count, product.row_bytes(pricer, product.width))
        self.program, block = compile_within_memory(task, block, machine)
        height = task(block).shapes[1][0]
        # In equal shares, so that the last wastes little.
        self.sets = math.ceil(sets / math.ceil(sets / math.ceil(_CALLS_TOGETHER * height / count)))
        numbers = np.arange(math.ceil(self.sets * count / height) * height).reshape(-1, height)
        self.owners = np.minimum(numbers // count, self.sets - 1)
        self.filled = (
            (numbers < self.sets * count).reshape(len(numbers), devices, -1).sum(-1, precision().dtype)
        )
        places = self.rows.places(self.shape)
        if sets > 1:
            places = np.add.outer(np.arange(self.sets, dtype=np.int32) * self.rows.source.size, places)
        self.places = uploaded(places, machine, sliced=False)

    def cells(self, terms: Any) -> list[Any]:
        """For each call, where the programs read them."""
        fields, (count, width) = [field for field in terms if field is not None], self.rows.source.shape
        cells = np.zeros((*self.owners.shape, len(fields), width), self.filled.dtype)
        each_set = cells.reshape(-1, len(fields), width)[: self.sets * count].reshape(
            self.sets, count, -1, width
        )
        for place, field in enumerate(fields):
            each_set[:, :, place] = _spread_to(self.shape, field)[self.rows.source] if field.ndim else field
        return uploaded(list(cells), self.machine)

    def __call__(self, models: np.ndarray, cells: list[Any], pricer: Pricer) -> Valued:
        """For `sets` packed models, on a first axis unless there is only one. An accelerator keeps the results."""
        calls = zip(self.filled, models[self.owners], cells, strict=True)
        results = [self.program.call(pricer, *arrays) for arrays in calls]
        return (
            _gather(np, results, self.places)
            if self.machine.on_cpu
            else _gather_on_device(jnp, results, self.places)
        )


def in_direct_call(
    product: Product, model: SteinStein, terms: Any, pricer: Pricer, machine: Machine
) -> Valued:
    """For a padded model. Callers repeat their maturities, so the blocks of a small job are kept."""
    numbers, structure = jax.tree_util.tree_flatten((model, pricer))
    build, keys = functools.partial(Blocks, product, model, terms, pricer, machine), row_keys(terms)
    shapes = [getattr(each, "shape", ()) for each in (*numbers, keys, *terms)]
    key = (
        product,
        structure,
        jax.tree_util.tree_structure(terms),
        *shapes,
        keys.dtype,
        keys.tobytes(),
        machine.devices,
        machine.on_cpu,
        jax_settings(),
        current_identity(),
    )
    blocks = keep(key, build) if math.prod(shape_of(terms)) <= _KEPT_CONTRACTS else build()
    return blocks(packed(model)[None], blocks.cells(terms), pricer)


def _spread_to(shape: tuple[int, ...], values: Any) -> np.ndarray:
    """Flat. `broadcast_to` alone takes longer."""
    spread = np.empty(shape, values.dtype)
    spread[...] = values
    return spread.ravel()


def _gather(xp: Any, results: list[Valued], places: Any) -> Valued:
    def gathered(first: Any, *others: Any) -> Any:
        return picked(xp.concatenate([first, *others]) if others else xp.asarray(first), places)

    return jax.tree_util.tree_map(gathered, *results)


_gather_on_device = jax.jit(_gather, static_argnums=0)


def _on_rows(
    product: Product,
    model: Packing,
    terms: Any,
    block: int,
    pricer: Pricer,
    count: Array,
    models: Array,
    cells: Array,
) -> Valued:
    def on_row(numbers: Array, cells: Array) -> tuple[None, Valued]:
        row = map_fields(terms.unflatten(list(cells)), lambda column: column[0], lambda column: column)
        return None, product.masked(model.unpack(numbers), row, pricer)

    return in_blocks(mapped(on_row), count[0].astype(int), block, models, cells)[1]
