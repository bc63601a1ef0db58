"""Streams of jobs through chunks of slots, and through several threads."""

import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxstein.batch.programs import Program

Tag = TypeVar("Tag")
Item = TypeVar("Item")
Result = TypeVar("Result")


def through_slots(
    program: Program,
    jobs: Iterable[tuple[Tag, np.ndarray]],
    on_call: Callable[[np.ndarray], None] | None = None,
) -> Iterator[tuple[Tag, np.ndarray]]:
    """Each job's tag with its result's row, as it ends.

    A program without states ends every job in one call. With states, the first number of a job's row says
    whether it is new to its slot, and the first of its result whether it has ended. Its slot then takes the
    next job, so that nothing waits for the slowest member of a chunk.
    """
    jobs, states, running = iter(jobs), program.blank_states(), dict[int, Tag]()
    rows, free = None, list(range(program.slots))
    while True:
        while free and (job := next(jobs, None)):
            # Slots that no job ever takes repeat the first.
            rows = np.tile(job[1], (program.slots, 1)) if rows is None else rows
            slot = free.pop()
            running[slot], rows[slot] = job
        if rows is None or not running:
            return
        output, *states = program.call(rows, *states)
        results = np.asarray(output)
        if on_call:
            on_call(results)
        rows[:, 0] *= not states
        for slot in np.flatnonzero(results[:, 0]).tolist() if states else list(running):
            if slot in running:
                free.append(slot)
                yield running.pop(slot), results[slot].copy()


def in_lanes(
    lanes: int, work: Callable[[Iterator[Item]], Iterator[Result]], items: Iterable[Item]
) -> Iterator[Result]:
    """`work(items)`, in that many threads which take the items from one another."""
    if lanes == 1:
        yield from work(iter(items))
        return
    source, lock, stop, end = iter(items), threading.Lock(), threading.Event(), object()
    results: queue.SimpleQueue[Any] = queue.SimpleQueue()
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def take() -> Any:
        with lock:
            return end if stop.is_set() else next(source, end)

    def lane() -> None:
        try:
            with jax.enable_x64(x64):  # The caller's own setting may be local to its thread.
                for result in work(iter(take, end)):
                    results.put((result,))
                    if stop.is_set():
                        break
            results.put(end)
        except BaseException as error:
            results.put(error)

    threads = [threading.Thread(target=lane, daemon=True) for _ in range(lanes)]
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
