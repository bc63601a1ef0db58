"""The processes that share a batch, and how they tell each other things."""

import itertools
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

from jaxstein.base.messages import Refusal
from jaxstein.runtime.compat import distributed_state

Item = TypeVar("Item")

# A wait that runs out is begun again, so this only sets how soon an interrupt is seen.
_WAIT_MS = 500
_rounds = itertools.count()


class PeerError(RuntimeError):
    """Another process of the batch has failed. `refused` if by bad input, rather than by dying."""

    def __init__(self, message: str, refused: bool) -> None:
        super().__init__(message)
        self.refused = refused


class Peers:
    """One process on its own. Subclasses reach others."""

    index, count = 0, 1

    def exchange(self, value: Any) -> list[Any]:
        """Every process's value, which must fit in JSON. All must call it, and it waits as long as they live."""
        return [value]

    def check(self) -> None:
        """Raise `PeerError` if another process is known to have failed."""

    def report(self, message: str, refused: bool) -> None:
        """Tell the others that this one has failed."""

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error inside stops the others too, with its cause."""
        try:
            yield
        except PeerError:
            raise
        except BaseException as error:
            self.report(
                f"process {self.index} stopped: {str(error) or type(error).__name__}",
                isinstance(error, Refusal | OSError),
            )
            raise

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.index :: self.count]

    def agree(self, facts: dict[str, str]) -> None:
        """Raise in every process unless all have the same facts."""
        for index, theirs in enumerate(everyone := self.exchange(facts)):
            if different := [name for name in facts if theirs.get(name) != everyone[0].get(name)]:
                raise Refusal(f"processes 0 and {index} have different {' and '.join(different)}")


class JaxPeers(Peers):
    """The processes of `jax.distributed`, through its key-value store.

    A collective would need equal numbers of devices, and on CPUs gives up after 30 seconds.
    """

    def __init__(self) -> None:
        state = distributed_state()
        self.index, self.count = state.process_id, state.num_processes
        self._store: Any = state.client
        self._batch, self._round = f"jaxstein/{next(_rounds)}", 0

    def exchange(self, value: Any) -> list[Any]:
        self._round += 1
        keys = [f"{self._batch}/{self._round}/{index}" for index in range(self.count)]
        self._store.key_value_set(keys[self.index], json.dumps(value))
        return [json.loads(self._awaited(key)) for key in keys]

    def _awaited(self, key: str) -> str:
        while True:
            try:
                return self._store.blocking_key_value_get(key, _WAIT_MS)
            except RuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
            self.check()

    def check(self) -> None:
        for _, failure in self._store.key_value_dir_get(f"{self._batch}/failed"):
            raise PeerError(*json.loads(failure))

    def report(self, message: str, refused: bool) -> None:
        self._store.key_value_set(f"{self._batch}/failed/{self.index}", json.dumps([message, refused]))


def jax_peers() -> Peers:
    return JaxPeers() if jax.process_count() > 1 else Peers()
