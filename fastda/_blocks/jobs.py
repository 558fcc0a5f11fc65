"""The work on one block of columns, which may run on any thread or machine."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .._analysis.recipe import Recipe
from .._analysis.steps.bounds import clip
from .._analysis.tile_by_tile import Digest, Part, Strip, stream
from .._placing.feedback import moments
from .._states.arrangement import Arrangement, Slot
from .._states.fields import Field
from .._states.rules import Rules
from .._states.variables import Variable
from .._system.threads import unshared
from .partition import BlockProbe

Findings = TypeVar("Findings")


@dataclass
class Job(Generic[Findings]):
    """It gives the block's new arrays, if any, and its findings."""

    variables: list[Variable]
    members: Array
    probes: Sequence[BlockProbe | None]

    def on_arrays(self, arrays: Iterable[ArrayLike]) -> tuple[list[Array], Findings]:
        """Other blocks have the other threads."""
        with unshared():
            return self.on_fields([Field(*pair) for pair in zip(self.variables, arrays)])

    def on_fields(self, fields: list[Field]) -> tuple[list[Array], Findings]:
        for field in fields:
            field.keep(self.members)
        return self._work(fields)

    def _work(self, fields: list[Field]) -> tuple[list[Array], Findings]:
        raise NotImplementedError


class Seen(NamedTuple):
    """Of one variable. `sums` is (members, rows), over the `wet` corners in the block."""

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
        for field, probe in zip(fields, self.probes):
            found.append(
                Seen(
                    field.extremes,
                    field.partly_missing,
                    int(field.wet.sum()),
                    bool(probe) and field.varies,
                )
            )
            if probe:
                wet = field.wet.ravel()[probe.corners] & (probe.corners >= 0)
                sums = field.observe(field.source, probe.corners, probe.weights * wet)
                still = wet & field.is_still(probe.corners.clip(0))
                found[-1] = found[-1]._replace(still=still, wet=wet, sums=sums)
        return [], found


class Share(NamedTuple):
    """Some rows of a digest. In one process it is a view; sent to another, it takes only those."""

    digest: Digest
    rows: Array | slice

    def __reduce__(self) -> tuple[type, tuple[Digest, slice]]:
        return Share, (self.digest.subset(self.rows), slice(None))


class Changed(NamedTuple):
    """Of one variable: its `variance` before and after, and what the probe now shows."""

    before: Array
    after: Array
    moments: Array = np.empty(0)  # of the rows that read only this block
    sums: Array = np.empty(0)  # for the others


class Outcome(NamedTuple):
    clipped: int
    changes: list[Changed]


class Update(Job[Outcome]):
    """With no `probes`, it does not measure what it changed."""

    def _analysed(self, fields: list[Field]) -> tuple[list[Array], int]:
        """Arrays like the sources, and how many values were clipped."""
        raise NotImplementedError

    def _work(self, fields: list[Field]) -> tuple[list[Array], Outcome]:
        before = [field.variance(field.source) for field, _ in zip(fields, self.probes)]
        targets, clipped = self._analysed(fields)
        for field, target in zip(fields, targets):
            field.clear_of_fills(target)
        shaped = [own.reshape(tuple(field.sizes.values())) for field, own in zip(fields, targets)]
        return shaped, Outcome(clipped, list(map(_changed, fields, targets, before, self.probes)))


@dataclass
class LocalUpdate(Update):
    """By the observations that reach the block."""

    rules: Rules
    recipe: Recipe
    share: Share | None

    def _analysed(self, fields: list[Field]) -> tuple[list[Array], int]:
        targets = [own.source if own.in_place else own.source.copy() for own in fields]

        def strip(slot: Slot) -> Strip:
            return Strip(fields[slot.label].source, targets[slot.label], *slot.offsets, slot.wet)

        if self.share and any(field.wet.any() for field in fields):
            assert self.rules.widest
            arrangement = Arrangement(fields, self.rules, unit=self.rules.widest)
            parts = [Part(own.start, list(map(strip, own.slots))) for own in arrangement.groups]
            stream(self.recipe, arrangement.mesh, self.share.digest.subset(self.share.rows), parts)
        return targets, sum(
            clip(target, *ends, field.state_mask())
            for field, target, ends in zip(fields, targets, self.rules.ends)
            if np.isfinite(ends).any()
        )


@dataclass
class TakeOver(Update):
    """Its part of an analysis that needed the whole state."""

    targets: list[Array]
    clipped: int

    def _analysed(self, fields: list[Field]) -> tuple[list[Array], int]:
        return self.targets, self.clipped


def _changed(field: Field, target: Array, before: Array, probe: BlockProbe | None) -> Changed:
    variances = before, field.variance(target)
    if probe is None:
        return Changed(*variances)
    sums, alone = field.observe(target, probe.corners, probe.weights), probe.alone
    return Changed(*variances, moments(sums[:, alone]), sums[:, ~alone])
