"""Work in threads that see the caller's settings."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from jaxstein.base.arrays import Result
from jaxstein.runtime.compiler import jax_settings, with_jax_settings
from jaxstein.runtime.devices import cores
from jaxstein.runtime.identity import current_identity, keyed_on

Item = TypeVar("Item")

# Items that wait for each thread, so that a slow one holds up no other.
_AHEAD = 8


def in_threads(count: int, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map(work, items)`. Unlike the pool's own `map`, it takes only a few items ahead."""
    if count == 1:
        yield from map(work, items)
        return
    settings, identity = jax_settings(), current_identity()  # The caller's may be local to its thread.

    def run(item: Item) -> Result:
        with with_jax_settings(settings), keyed_on(identity):
            return work(item)

    pool, waiting = ThreadPoolExecutor(count), collections.deque[Future[Result]]()
    try:
        for item in items:
            waiting.append(pool.submit(run, item))
            if len(waiting) > _AHEAD * count:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(*works: Callable[[], Any]) -> list[Any]:
    """Their results, each computed on a core of its own if there are enough."""
    return list(in_threads(min(len(works), cores()) if len(works) > 1 else 1, lambda work: work(), works))
