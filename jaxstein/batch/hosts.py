"""Sharing a batch among the processes of `jax.distributed`."""

import pickle
from typing import TypeVar

import jax
import numpy as np

Item = TypeVar("Item")


def own_share(count: int) -> range:
    """The items that this process works on."""
    return range(jax.process_index(), count, jax.process_count())


def gathered(items: list[Item]) -> list[Item]:
    """The items of all processes. Every process must call this."""
    if jax.process_count() == 1:
        return items
    from jax.experimental.multihost_utils import process_allgather

    payload = np.frombuffer(pickle.dumps(items), np.uint8)
    sizes = process_allgather(np.array(len(payload), np.int32))
    payloads = process_allgather(np.pad(payload, (0, sizes.max() - len(payload))))
    return [
        item for row, size in zip(payloads, sizes, strict=True) for item in pickle.loads(row[:size].tobytes())
    ]
