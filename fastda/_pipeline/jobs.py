"""The work on one block of columns, which may run on any thread or machine."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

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

Findings = TypeVar("Findings")


@dataclass
class Job(Generic[Findings]):
    """It gives the block's new arrays, if any, and its findings."""

    variables: list[Variable]
    members: Array
    operators: Sequence[BlockOperator | None]

    def on_arrays(self, arrays: Iterable[ArrayLike]) -> tuple[list[Array], Findings]:
        """Other blocks have the other threads."""
        with unshared():
            return self.on_fields(fields_of(self.variables, arrays))

    def on_fields(self, fields: list[Field]) -> tuple[list[Array], Findings]:
        for field in fields:
            field.keep(self.members)
        return self._work(fields)

    def _work(self, fields: list[Field]) -> tuple[list[Array], Findings]:
        raise NotImplementedError


class Seen(NamedTuple):
    """Of one variable. `sums` is (members, rows), over the `wet` corners in the block.

    The static members, if any, come after the others.
    """

    extremes: Array
    partly_missing: int
    whole: int  # the values that every member has
    varies: bool
    still: Array = np.empty(0)
    wet: Array = np.empty(0)
    sums: Array = np.empty(0)


class Look(Job[list[Seen]]):
    def _work(self, fields: list[Field]) -> tuple[list[Array], list[Seen]]:
        found = []
        for field, operator in zip(fields, self.operators):
            found.append(
                Seen(
                    field.extremes,
                    field.partly_missing,
                    int(field.wet.sum()),
                    bool(operator) and field.varies,
                )
            )
            if operator:
                wet = field.wet.ravel()[operator.corners] & (operator.corners >= 0)
                sums = field.observe(field.source, operator.corners, operator.weights * wet)
                if own := field.static:
                    sums = np.vstack(
                        [sums, own.observe(own.source, operator.corners, operator.weights * wet)]
                    )
                still = wet & field.is_still(operator.corners.clip(0))
                found[-1] = found[-1]._replace(still=still, wet=wet, sums=sums)
        return [], found


class Share(NamedTuple):
    """Some rows of a digest. In one process it is a view; sent to another, it takes only those."""

    digest: Digest
    rows: Array | slice

    def __reduce__(self) -> tuple[type, tuple[Digest, slice]]:
        return Share, (self.digest.subset(self.rows), slice(None))


class Changed(NamedTuple):
    """Of one variable: its `variance` before and after, and what the operator now shows."""

    before: Array
    after: Array
    moments: Array = np.empty(0)  # of the rows that read only this block
    sums: Array = np.empty(0)  # for the others


class Outcome(NamedTuple):
    clipped: int
    changes: list[Changed]
    influence: Sequence[Array]  # of each variable, if it was asked for


class Update(Job[Outcome]):
    """With no `operators`, it does not measure what it changed."""

    def _analysed(self, fields: list[Field]) -> tuple[list[Array], int, Sequence[Array]]:
        """Arrays like the sources, how many values were clipped, and the influence."""
        raise NotImplementedError

    def _work(self, fields: list[Field]) -> tuple[list[Array], Outcome]:
        before = [field.variance(field.source) for field, _ in zip(fields, self.operators)]
        targets, clipped, influence = self._analysed(fields)
        for field, target in zip(fields, targets):
            field.clear_of_fills(target)
        shaped = [own.reshape(tuple(field.sizes.values())) for field, own in zip(fields, targets)]
        return shaped, Outcome(
            clipped, list(map(_changed, fields, targets, before, self.operators)), influence
        )


@dataclass
class LocalUpdate(Update):
    """By the observations that reach the block."""

    rules: Rules
    config: FilterConfig
    share: Share | None
    with_influence: bool

    def _analysed(self, fields: list[Field]) -> tuple[list[Array], int, Sequence[Array]]:
        targets = [own.source if own.in_place else own.source.copy() for own in fields]
        by_level = self.rules.splits_levels
        influence: list[Array] = []

        def strip(slot: Slot) -> Strip:
            own, static = fields[slot.label], None
            if own.static and slot.static:
                static = Strip(own.static.source, np.empty(0), *slot.static, slot.wet)
            return Strip(own.source, targets[slot.label], *slot.offsets, slot.wet, static)

        if self.share and any(field.wet.any() for field in fields):
            assert self.rules.widest
            arrangement = Arrangement(fields, self.rules, unit=self.rules.widest)
            parts = [Part(own.start, list(map(strip, own.slots))) for own in arrangement.groups]
            given = self.config, arrangement.mesh, self.share.digest.subset(self.share.rows)
            stream(*given, parts)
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
        return targets, clipped, influence


@dataclass
class TakeOver(Update):
    """Its part of an analysis that needed the whole state."""

    targets: list[Array]
    influence: Sequence[Array]

    def _analysed(self, fields: list[Field]) -> tuple[list[Array], int, Sequence[Array]]:
        return self.targets, 0, self.influence  # the filter has clipped them, and counted


def _changed(field: Field, target: Array, before: Array, operator: BlockOperator | None) -> Changed:
    variances = before, field.variance(target)
    if operator is None:
        return Changed(*variances)
    sums, alone = (
        field.observe(target, operator.corners, operator.weights)[field.spreading],
        operator.alone,
    )
    return Changed(*variances, moments(sums[:, alone]), sums[:, ~alone])
