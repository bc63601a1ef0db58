"""Work in chunks on another party's workers: any `concurrent.futures.Executor`, or a Dask client."""

import collections
import contextlib
import functools
import hashlib
import itertools
import logging
import math
import os
import pickle
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import jax

from jaxstein.base.messages import Refusal, warn
from jaxstein.runtime.cache import source_digest
from jaxstein.runtime.forks import refuse_if_forked
from jaxstein.runtime.process import keep_freed_memory

# A chunk should take about this long: enough to hide its overhead, and little to lose with a worker.
_CHUNK_SECONDS = 4.0
_FIRST_CHUNK, _LARGEST_CHUNK, _GROWTH = 2, 8192, 4
# One to work on, and one that is already there when that ends.
_CHUNKS_PER_WORKER = 2
# In seconds: how often to look for new workers while nothing finishes.
_PATIENCE = 2.0
# And how long none may be able to work, as while one restarts, before the user is told.
_IDLE_SECONDS = 10.0
_KEPT_PICKLES = 64
_NO_WORKER = "the cluster has no worker that can work, so the batch waits: Dask pauses one that nears its --memory-limit"

# From a shared value and some items to their results, and the seconds that it spent on other things than compiling.
ChunkWork = Callable[[Any, list[Any]], tuple[list[Any], float]]


class WorkersLost(RuntimeError):
    """The executor can finish no more work."""


class Pickled(NamedTuple):
    """A value that may hold a user's classes and closures. A worker keeps its first copy, and so its programs."""

    key: str
    contents: bytes

    @staticmethod
    def of(value: Any) -> "Pickled":
        import cloudpickle

        try:
            contents = cloudpickle.dumps(value)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise Refusal(
                f"the model and the settings must be picklable to reach a worker: {error}"
            ) from error
        pickled = Pickled(hashlib.sha256(contents).hexdigest(), contents)
        _keep(pickled.key, _Kept(value, is_callers=True))
        return pickled

    def unpack(self) -> Any:
        with _pickles_lock:
            kept = _pickles.get(self.key)
            # A worker in the caller's own process must not load it, which would overwrite the user's classes.
            if kept is None or not kept.is_callers:
                # Pickles share a class. Each load gives it that pickle's methods, and so the values that they read.
                loaded = _Kept(pickle.loads(self.contents), is_callers=False)
                kept = kept or loaded
            _keep(self.key, kept)
            return kept.value


class _Kept(NamedTuple):
    value: Any
    is_callers: bool


_pickles: collections.OrderedDict[str, _Kept] = collections.OrderedDict()
_pickles_lock = threading.RLock()


def _keep(key: str, kept: _Kept) -> None:
    with _pickles_lock:
        _pickles[key] = kept
        _pickles.move_to_end(key)
        while len(_pickles) > _KEPT_PICKLES:
            _pickles.popitem(last=False)


def check_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, futures.Executor) or _is_dask(executor)):
        raise Refusal(f"executor must be a concurrent.futures.Executor or a Dask client, got {executor!r}")


def _is_dask(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


@contextlib.contextmanager
def dask_client(address: str) -> Iterator[Any]:
    """Of a running cluster. Dask's own configuration gives the certificates for a tls:// address."""
    try:
        import distributed
    except ImportError:
        raise Refusal('--scheduler needs Dask: install it with pip install "jaxstein[dask]"') from None
    if not os.environ.get("JAXSTEIN_DEBUG"):
        # It logs a traceback for each loss that we report in a line.
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise Refusal(f"cannot reach the scheduler {address}: {error}") from None
    with client:
        yield client


def in_chunks(executor: Any, work: ChunkWork, shared: Any, items: Iterator[Any], count: int) -> Iterator[Any]:
    """The results for about `count` items, as they finish. Few chunks wait, and a free worker takes the next."""
    pool, pickled = executor.get_executor(pure=False) if _is_dask(executor) else executor, Pickled.of(shared)
    running: dict[futures.Future[Any], int] = {}
    size, seen, warn_at = _FIRST_CHUNK, set[tuple[str, int]](), time.monotonic()
    try:
        while True:
            if (workers := _declared_workers(executor)) != 0:
                warn_at = time.monotonic() + _IDLE_SECONDS
            elif time.monotonic() >= warn_at:
                warn(_NO_WORKER)
                warn_at = math.inf
            limit = _CHUNKS_PER_WORKER * max(1, len(seen) + 1 if workers is None else workers)
            # Chunks shrink towards the end, so that all workers finish together.
            while len(running) < limit and (
                chunk := list(itertools.islice(items, max(1, min(size, count // limit))))
            ):
                payload = pickle.dumps((work, pickled, chunk, jax.config.jax_enable_x64))  # type: ignore[attr-defined]
                with _losses_explained():
                    running[pool.submit(run_chunk, _version(), _this_process(), payload)] = len(chunk)
                count -= len(chunk)
            if not running:
                return
            # Those that have succeeded go first, so that a failure loses none of them.
            finished = futures.wait(running, _PATIENCE, futures.FIRST_COMPLETED).done
            for future in sorted(finished, key=lambda each: each.cancelled() or each.exception() is not None):
                with _losses_explained():
                    worker, (results, seconds) = pickle.loads(future.result())
                seen.add(worker)
                done = running.pop(future)
                size = (
                    int(min(done * _CHUNK_SECONDS / max(seconds, 1e-3), _GROWTH * size, _LARGEST_CHUNK)) or 1
                )
                yield from results
    finally:
        for future in running:
            future.cancel()
        if pool is not executor:
            pool.shutdown(wait=False)


def _declared_workers(executor: Any) -> int | None:
    """The threads that can work now, if the executor says."""
    if not _is_dask(executor):
        return getattr(executor, "_max_workers", None)
    with _losses_explained():
        if executor.status != "running":
            raise ConnectionError("the scheduler does not answer")
        workers = executor.sync(executor.scheduler.identity, n_workers=-1)["workers"].values()
    return sum(worker["nthreads"] for worker in workers if worker["status"] == "running")


@contextlib.contextmanager
def _losses_explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        lost = futures.BrokenExecutor, futures.CancelledError, ConnectionError
        if isinstance(error, lost) or type(error).__module__.startswith("distributed"):
            message = f"the workers were lost ({error!r}); a journal keeps the finished fits, so run the batch again"
            raise WorkersLost(message) from error
        raise


def run_chunk(version: str, caller: str, payload: bytes) -> bytes:
    """On a worker: its name and the results. The payload stays packed until the versions agree."""
    if version != _version():
        raise Refusal(
            f"the worker on {_this_process()} has jaxstein {_version()}, but the caller has {version}"
        )
    refuse_if_forked()
    if caller != _this_process():
        keep_freed_memory()
    work, pickled, chunk, in_float64 = pickle.loads(payload)
    with jax.enable_x64(in_float64):
        return pickle.dumps(((_this_process(), threading.get_ident()), work(pickled.unpack(), chunk)))


def _version() -> str:
    """Two commits may share a number."""
    return f"{sys.modules['jaxstein'].__version__} (code {_own_digest()[:8]})"


_own_digest = functools.cache(source_digest)


def _this_process() -> str:
    return f"{socket.gethostname()}, process {os.getpid()}"
