"""One stream of work, shared among threads."""

import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from jaxstein.runtime.compiler import jax_settings, with_jax_settings
from jaxstein.runtime.devices import cores
from jaxstein.runtime.identity import current_identity, keyed_on

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    count: int, work: Callable[[Iterator[Item]], Iterator[Result]], items: Iterable[Item]
) -> Iterator[Result]:
    """`work(items)`, in that many threads which take the items from one another."""
    if count == 1:
        yield from work(iter(items))
        return
    source, lock, stop, end = iter(items), threading.Lock(), threading.Event(), object()
    results: queue.SimpleQueue[Any] = queue.SimpleQueue()
    settings, identity = jax_settings(), current_identity()  # The caller's may be local to its thread.

    def take() -> Any:
        with lock:
            return end if stop.is_set() else next(source, end)

    def run() -> None:
        try:
            with with_jax_settings(settings), keyed_on(identity):
                for result in work(iter(take, end)):
                    results.put((result,))
                    if stop.is_set():
                        break
            results.put(end)
        except BaseException as error:
            results.put(error)

    threads = [threading.Thread(target=run, daemon=True) for _ in range(count)]
    for thread in threads:
        thread.start()
    try:
        for _ in threads:
            while (message := results.get()) is not end:
                if isinstance(message, BaseException):
                    raise message
                yield message[0]
    finally:
        stop.set()
        for thread in threads:
            thread.join()


def side_by_side(*works: Callable[[], Any]) -> list[Any]:
    """Their results, each computed on a core of its own if there are enough."""

    def run(numbers: Iterator[int]) -> Iterator[tuple[int, Any]]:
        return ((number, works[number]()) for number in numbers)

    results = dict(in_threads(min(len(works), cores()), run, range(len(works))))
    return [results[number] for number in range(len(works))]
