"""A descent that the host hands to a device, and what comes back."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxstein.calibration.descent import loop
from jaxstein.calibration.fit import Fit, Status
from jaxstein.calibration.layout import LiveQuotes
from jaxstein.calibration.parameters import pack
from jaxstein.calibration.search import Search

Tag = TypeVar("Tag")


class Job(NamedTuple):
    search: Search  # of a padded model
    approach: loop.Approach
    probing: Any  # may it probe flat points?

    @staticmethod
    def from_start(search: Search) -> "Job":
        return Job(search, loop.no_approach(pack(search.start, search.free)), np.True_)

    def begin(self) -> tuple[Search, loop.State]:
        search, valid = self.search.sanitised()
        return search, loop.begin(search, valid, self.approach, self.probing)


class End(NamedTuple):
    approach: loop.Approach
    fit: Fit

    @staticmethod
    def of(search: Search, state: loop.State, max_error: Array) -> "End":
        return End(loop.approach(state), loop.result(search, state, max_error))

    @property
    def loss(self) -> float:
        """NaN where most prices are unresolved, since it then says little."""
        return np.nan if self.fit.status == Status.UNRESOLVED else float(self.fit.loss)


class Descender(abc.ABC):
    """Programs that take jobs of one kind to their ends. Several threads may run it at once."""

    memory: float  # bytes on each device, for one run

    @abc.abstractmethod
    def run(
        self, jobs: Iterator[tuple[Tag, Job, LiveQuotes]], on_iteration: Callable[[float], None] | None = None
    ) -> Iterator[tuple[Tag, End, np.ndarray]]:
        """Each job's tag and end, and the error of each of its quotes. `on_iteration` takes the lowest RMSE."""
