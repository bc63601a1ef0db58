"""What a batch is asked to fit, and the starts and the problems of its surfaces, which are found in groups."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.base.module import with_fields
from jaxstein.base.packing import Packing
from jaxstein.base.parametrised import leaves
from jaxstein.calibration.batch.further_starts import variation
from jaxstein.calibration.checks import with_reports
from jaxstein.calibration.fit import Fit
from jaxstein.calibration.parameters import with_fixed_values
from jaxstein.calibration.problem import Problem, framed, with_tails
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.stack import Stack
from jaxstein.calibration.start import completed, completed_each, with_usual_parts
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.quote_rows import Facts
from jaxstein.calibration.targets.tails import Tails
from jaxstein.model.catalogue import part_names
from jaxstein.model.padding import pad_model
from jaxstein.model.stacking import fully_stacked, is_stacked, stacked, taken
from jaxstein.model.stein_stein import SteinStein, check_is_model, check_model, stepped_parts
from jaxstein.runtime.identity import users_parts

Start = SteinStein | Mapping[str, Any] | Callable[[Surface], SteinStein] | None


class Request(NamedTuple):
    """Its lists have an entry for each surface, or one for all."""

    surfaces: Sequence[Any]
    settings: FitSettings
    starts: Sequence[Start] = (None,)
    targets: Sequence[Sequence[Any]] = ((),)
    priors: Sequence[SteinStein | None] = (None,)  # in place of the settings' one
    adds_tails: bool = True  # to a start with jumps, if the targets have none

    def settings_of(self, position: int) -> FitSettings:
        prior = own(self.priors, position)
        return self.settings if prior is None else dataclasses.replace(self.settings, prior=prior)

    def targets_of(self, position: int, model: SteinStein) -> Sequence[Any]:
        targets = own(self.targets, position)
        return with_tails(targets, model, self.settings.fixed) if self.adds_tails else targets

    def start_of(self, position: int) -> SteinStein:
        start, surface = own(self.starts, position), self.surfaces[position]
        if isinstance(start, SteinStein) and is_stacked(start):
            start = taken(self._sets(start), position)
            return (
                completed(surface, part_names(start))
                if self._begins_anew(start, np.isnan(start.nu))
                else start
            )
        if start is None or isinstance(start, Mapping):
            return completed(surface, with_usual_parts(start or {}))
        # A dict of parameters may hold plain numbers, even whole ones, and a row needs to know their type.
        start = start(surface) if callable(start) else start
        return (
            jax.tree.map(lambda leaf: np.asarray(leaf, float), start)
            if isinstance(start, SteinStein)
            else start
        )

    def with_reports(self, position: int, fit: Fit) -> Fit:
        return with_reports(
            fit, self.surfaces[position], self.targets_of(position, fit.model), self.settings_of(position)
        )

    def _sets(self, start: SteinStein) -> SteinStein:
        count, models = fully_stacked(start)
        if count != len(self.surfaces):
            raise Refusal(
                f"a stacked model must have one set for each surface, got {count} for {len(self.surfaces)}"
            )
        return models

    def _begins_anew(self, start: SteinStein, has_failed: Any) -> Any:
        """A fit that has failed leaves NaN, which must not stop the next day's. But a new start has no values to keep."""
        return has_failed & (not self.settings.fixed and not users_parts(start))

    def grouped_starts(
        self,
        positions: np.ndarray,
        stack: Stack,
        at_the_money: tuple[np.ndarray, np.ndarray],
        refuse: Callable[[int, str], None],
    ) -> Iterator[tuple[np.ndarray, SteinStein]]:
        """Indices into the stack of the surfaces at these positions, with their starts as one stacked model."""
        start, indices = self.starts[0] if len(self.starts) == 1 else self.start_of, np.arange(len(positions))
        if start is None or isinstance(start, Mapping):
            yield from completed_each(stack, *at_the_money, indices, with_usual_parts(start or {}))
        elif callable(start):
            yield from self._one_by_one(positions, indices, refuse)
        elif not (isinstance(start, SteinStein) and is_stacked(start)):
            check_is_model(start)
            yield indices, taken(stacked([self.start_of(positions[0])]), 0 * indices)
        else:
            models = taken(self._sets(start), positions)
            valid = [
                leaf.spec.valid.contains(leaf.value).reshape(len(indices), -1).all(1)
                for leaf in leaves(models)
            ]
            if (is_valid := np.all(valid, axis=0)).any():
                yield indices[is_valid], taken(models, is_valid)
            yield from self._one_by_one(positions, indices[~is_valid], refuse)

    def _one_by_one(
        self, positions: np.ndarray, indices: np.ndarray, refuse: Callable[[int, str], None]
    ) -> Iterator[tuple[np.ndarray, SteinStein]]:
        groups: dict[Packing, dict[int, SteinStein]] = {}
        for index in indices:
            try:
                if isinstance(start := self.start_of(positions[index]), SteinStein):
                    check_model(start)
            except ValueError as error:
                refuse(positions[index], str(error))
            else:
                check_is_model(start)
                groups.setdefault(Packing.of_floats(start), {})[index] = start
        for group in groups.values():
            yield np.array(list(group)), stacked(list(group.values()))


def own(values: Sequence[Any], position: int) -> Any:
    return values[position if len(values) > 1 else 0]


class Group(NamedTuple):
    """Surfaces whose problems differ only in their numbers."""

    indices: np.ndarray
    start: SteinStein  # the first one's, not padded
    example: Problem
    problems: np.ndarray  # packed
    starts: np.ndarray  # [surfaces, starts, free parameters]


def posed(
    request: Request,
    positions: np.ndarray,
    indices: np.ndarray,
    models: SteinStein,
    facts: Facts,
    starts: int,
) -> Iterator[Group]:
    """The surfaces with these indices, from their stacked starts. Settings, masks and bounds are found once for all.

    Only quotes of swaps or futures of their own, or a prior that must be read at their knots, take one surface at a time.
    """
    first = taken(models, 0)
    has_prior = request.settings.prior is not None or any(request.priors)
    is_alone = has_prior and (
        len(request.priors) > 1 or bool(stepped_parts(first)) or first.curve.knots is not None
    )
    groups: dict[Any, list[int]] = {}
    if is_alone or len(request.targets) > 1:
        for member, position in enumerate(positions[indices]):
            targets = own(request.targets, position)
            is_shared = not is_alone and all(isinstance(each, Tails) for each in targets)
            groups.setdefault((len(targets), is_shared or str(member)), []).append(member)
    for members in map(np.array, groups.values()) if groups else [np.arange(len(indices))]:
        start, position = taken(models, members[0]), positions[indices[members[0]]]
        example = framed(
            start, request.settings_of(position), request.targets_of(position, start), is_padded=True
        )
        padded = pad_model(_with_fixed_values(taken(models, members), start, request.settings, len(members)))
        whole = with_fields(example, start=padded).with_quotes(facts=taken(facts, indices[members]))
        problems = Packing.of(example).pack_each(whole, len(members))
        yield Group(indices[members], start, example, problems, _points(padded, start, example, starts))


def _with_fixed_values(
    models: SteinStein, first: SteinStein, settings: FitSettings, count: int
) -> SteinStein:
    if not isinstance(settings.fixed, Mapping):
        return models
    given = {name for name, value in settings.fixed.items() if value is not None}
    values = [
        np.broadcast_to(kept.value, (count, *np.shape(kept.value)))
        if given & {kept.name, kept.path, kept.path.partition(".")[0]}
        else own
        for kept, own in zip(
            leaves(with_fixed_values(first, settings.fixed)), jax.tree.leaves(models), strict=True
        )
    ]
    return jax.tree.unflatten(jax.tree.structure(models), values)


def _points(padded: SteinStein, start: SteinStein, example: Problem, starts: int) -> np.ndarray:
    free = [leaf for leaf, is_free in zip(leaves(padded), example.free, strict=True) if is_free]
    first = np.hstack([leaf.value.reshape(len(leaf.value), -1) for leaf in free])
    points, is_real = np.repeat(first[:, None], starts, axis=1), example.is_real
    for number in range(1, starts):
        points[:, number, is_real] = variation(start, {leaf.path for leaf in free}, number)(first[:, is_real])
    return points
