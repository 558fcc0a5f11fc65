"""The work on one block of columns, which may run on any thread or machine."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .._analysis.adaptation.in_blocks import forget
from .._analysis.config import FilterConfig
from .._analysis.influence import of_a_digest
from .._analysis.steps.bounds import clip
from .._analysis.tile_by_tile import Digest, Part, Strip, stream
from .._ensemble.arrangement import Arrangement, Slot
from .._ensemble.fields import Field, fields_of
from .._ensemble.rules import Rules
from .._ensemble.stores.partition import BlockOperator
from .._ensemble.variables import Variable
from .._obs.feedback import moments
from .._system.threads import unshared
from . import influence_fields
from .corners import LearntHere, Surveyed, levels_of, survey

Findings = TypeVar("Findings")


@dataclass
class Job(Generic[Findings]):
    """The work on one block. It returns the block's new arrays, if any, and its findings."""

    variables: list[Variable]
    members: Array
    operators: Sequence[BlockOperator | None]

    def on_arrays(
        self, arrays: Iterable[ArrayLike], in_place: Collection[str] = ()
    ) -> tuple[list[Array], Findings]:
        """Run on this thread alone, since other blocks use the other threads."""
        with unshared():
            return self.on_fields(fields_of(self.variables, arrays, in_place))

    def on_fields(self, fields: list[Field]) -> tuple[list[Array], Findings]:
        for field in fields:
            field.keep(self.members)
        return self._work(fields)

    def _work(self, fields: list[Field]) -> tuple[list[Array], Findings]:
        raise NotImplementedError


class Seen(NamedTuple):
    """What the first pass finds of one variable in one block.

    `sums` is the block's part of the observed ensemble, (members, observations), from its `wet`
    corners. Any static members come last. `still` marks the corners that have no spread.
    """

    extremes: Array
    partly_missing: int
    whole: int  # the values that every member has
    varies: bool
    still: Array = np.empty(0)
    wet: Array = np.empty(0)
    sums: Array = np.empty(0)
    columns: int = 0  # the columns that have any such value
    sampled: Array = np.empty(0)  # like `sums`, with NaN where dry
    surveyed: Surveyed | None = None


@dataclass
class FirstPassJob(Job[list[Seen]]):
    """The first pass. `samples` are for automatic half-widths, and `learnt` for inflation."""

    rules: Rules
    samples: Sequence[BlockOperator | None]
    learnt: Sequence[LearntHere]

    def _work(self, fields: list[Field]) -> tuple[list[Array], list[Seen]]:
        found = list(map(_seen, fields, self.operators))
        for place, (field, sample) in enumerate(zip(fields, self.samples)):
            found[place] = found[place]._replace(columns=int(field.wet.any(axis=0).sum()))
            if sample:
                where = np.divmod(sample.corners[:, 0], len(field.points))
                values = np.vstack([own.at(*where) for own in (field, field.static) if own])
                values = np.where(field.wet[where], values, np.nan)
                found[place] = found[place]._replace(sampled=values)
        if self.learnt:
            each = zip(found, self.operators)
            corners = [own and np.where(seen.wet, own.corners, -1) for seen, own in each]
            surveyed = survey(fields, self.learnt, self.rules, corners)
            found = [seen._replace(surveyed=own) for seen, own in zip(found, surveyed)]
        return [], found


def _seen(field: Field, operator: BlockOperator | None) -> Seen:
    counts = field.extremes, field.partly_missing, int(field.wet.sum())
    if operator is None:
        return Seen(*counts, False)
    wet = field.wet.ravel()[operator.corners] & (operator.corners >= 0)
    each = (own for own in (field, field.static) if own)
    sums = [own.observe(own.source, operator.corners, operator.weights * wet) for own in each]
    still = wet & field.is_still(operator.corners.clip(0))
    return Seen(*counts, field.varies, still, wet, np.vstack(sums) if field.static else sums[0])


class Share(NamedTuple):
    """Some observations of a digest. It is a view, and pickles only those observations."""

    digest: Digest
    rows: Array | slice

    def __reduce__(self) -> tuple[type, tuple[Digest, slice]]:
        return Share, (self.digest.subset(self.rows), slice(None))


class Changed(NamedTuple):
    """One variable's `Field.variance` before and after, and its analysis in observation space."""

    before: Array
    after: Array
    moments: Array = np.empty(0)  # for observations that read only this block
    sums: Array = np.empty(0)  # for the others


class Outcome(NamedTuple):
    clipped: int
    changes: list[Changed]
    influence: Sequence[Array]  # of each variable, if it was asked for
    learnt: Sequence[Array]  # of each, as (points, fields, layers), with adaptive inflation


class _Made(NamedTuple):
    targets: list[Array]  # like the sources
    clipped: int
    influence: Sequence[Array]
    learnt: Sequence[Array] = ()


class Update(Job[Outcome]):
    """The second pass. With no `operators`, it does not measure what it changed."""

    def _analysed(self, fields: list[Field]) -> _Made:
        raise NotImplementedError

    def _work(self, fields: list[Field]) -> tuple[list[Array], Outcome]:
        before = [field.variance(field.source) for field, _ in zip(fields, self.operators)]
        targets, clipped, influence, learnt = self._analysed(fields)
        for field, target in zip(fields, targets):
            field.clear_of_fills(target)
        shaped = [own.reshape(tuple(field.sizes.values())) for field, own in zip(fields, targets)]
        return shaped, Outcome(
            clipped, list(map(_changed, fields, targets, before, self.operators)), influence, learnt
        )


@dataclass
class LocalUpdate(Update):
    """Updates a block with the observations in its reach."""

    rules: Rules
    config: FilterConfig
    share: Share | None
    with_influence: bool
    learnt: Sequence[LearntHere]

    def _analysed(self, fields: list[Field]) -> _Made:
        targets = [own.source if own.in_place else own.source.copy() for own in fields]
        by_level = self.rules.splits_levels
        influence: list[Array] = []
        learnt = [own.read(field) for field, own in zip(fields, self.learnt)]

        def strip(slot: Slot, order: Array) -> Strip:
            own, static = fields[slot.label], None
            if own.static and slot.static:
                static = Strip(own.static.source, np.empty(0), *slot.static, slot.wet)
            found = Strip(own.source, targets[slot.label], *slot.offsets, slot.wet, static)
            if not (self.share and (inflation := self.share.digest.inflation)):
                return found
            bands = levels_of(own, self.learnt[slot.label].band, len(inflation.weights) - 1)
            return found._replace(
                learnt=_by_points(learnt[slot.label], slot).take(order, axis=-1),
                bands=_by_points(bands, slot).take(order, axis=-1),
            )

        if self.share and any(field.wet.any() for field in fields):
            assert self.rules.widest
            arrangement = Arrangement(fields, self.rules, unit=self.rules.widest)
            groups = arrangement.groups
            parts = [
                Part(own.start, [strip(slot, own.order) for slot in own.slots]) for own in groups
            ]
            given = self.config, arrangement.mesh, self.share.digest.subset(self.share.rows)
            stream(*given, parts)
            for group, part in zip(groups, parts) if learnt else ():
                for slot, own in zip(group.slots, part.strips):
                    _by_points(learnt[slot.label], slot)[..., group.order] = own.learnt
            if self.with_influence:
                influence = influence_fields.of_fields(
                    of_a_digest(*given), arrangement, fields, by_level
                )
        if self.with_influence and not influence:
            influence = [influence_fields.untouched(own, by_level) for own in fields]
        clipped = sum(
            clip(target, *ends, field.state_mask())
            for field, target, ends in zip(fields, targets, self.rules.ends)
            if np.isfinite(ends).any()
        )
        for field, values in zip(fields, learnt):
            forget(values, ~field.wet)
        return _Made(targets, clipped, influence, [own.transpose(2, 0, 1) for own in learnt])


def _by_points(values: Array, slot: Slot) -> Array:
    """A view of (..., layers, columns), in which a level that has its own taper is a point."""
    return values.reshape(*values.shape[:-2], len(slot.wet), -1)


@dataclass
class TakeOver(Update):
    """Hands the store its part of an analysis that was made on the whole state."""

    targets: list[Array]
    influence: Sequence[Array]

    def _analysed(self, fields: list[Field]) -> _Made:
        return _Made(self.targets, 0, self.influence)  # the filter has clipped them, and counted


def _changed(field: Field, target: Array, before: Array, operator: BlockOperator | None) -> Changed:
    variances = before, field.variance(target)
    if operator is None:
        return Changed(*variances)
    sums, alone = (
        field.observe(target, operator.corners, operator.weights)[field.spreading],
        operator.alone,
    )
    return Changed(*variances, moments(sums[:, alone]), sums[:, ~alone])
