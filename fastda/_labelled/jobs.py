"""The work on one block of columns, which may run on any thread or machine.

A job takes the block's arrays, and gives new ones or None, and its findings.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastda_kernels.jit import Array

from .._analysis.recipe import Recipe
from .._analysis.streaming import Digest
from .._system.threads import unshared
from .feedback import moments
from .fields import Field
from .grouping import Arrangement
from .partition import BlockProbe
from .rules import Rules
from .state import streamed
from .variables import Variable


@dataclass
class _Job:
    variables: list[Variable]
    members: Array
    probes: Sequence[BlockProbe | None]

    def _fields(self, arrays: Sequence[Any]) -> list[Field]:
        fields = [Field(*pair) for pair in zip(self.variables, arrays)]
        for field in fields:
            field.keep(self.members)
        return fields


class Seen(NamedTuple):
    """Of one variable. `sums` is (members, rows), over the `wet` corners in the block."""

    extremes: Array
    partly_missing: int
    has_state: bool
    wet: Any = None
    sums: Any = None


class Look(_Job):
    def __call__(self, arrays: Sequence[Any]) -> tuple[None, list[Seen]]:
        found = []
        with unshared():
            for field, probe in zip(self._fields(arrays), self.probes):
                found.append(Seen(field.extremes, field.partly_missing, bool(field.wet.any())))
                if probe:
                    wet = field.wet.ravel()[probe.corners] & (probe.corners >= 0)
                    sums = field.observe(field.source, probe.corners, probe.weights * wet)
                    found[-1] = found[-1]._replace(wet=wet, sums=sums)
        return None, found


class Share(NamedTuple):
    """Some rows of a digest. In one process it is a view; sent to another, it takes only those."""

    digest: Digest
    rows: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return Share, (self.digest.subset(self.rows), slice(None))


class Changed(NamedTuple):
    """Of one variable: its `variance` before and after, and what the probe now shows."""

    before: Array
    after: Array
    moments: Any = None  # of the rows that read only this block
    sums: Any = None  # for the others


@dataclass
class Update(_Job):
    rules: Rules
    recipe: Recipe
    share: Share | None
    reports: bool

    def __call__(self, arrays: Sequence[Any]) -> tuple[list[Array], tuple[int, list[Changed]]]:
        with unshared():
            fields, clipped = self._fields(arrays), 0
            targets = [field.source for field in fields]
            if any(field.wet.any() for field in fields):
                assert self.rules.widest
                arrangement = Arrangement(fields, self.rules, unit=self.rules.widest)
                digest = self.share.digest.subset(self.share.rows) if self.share else None
                targets, clipped = streamed(
                    fields, arrangement, self.recipe, digest, self.rules.ends
                )
            changes = list(map(_changed, fields, targets, self.probes)) if self.reports else []
        shaped = [own.reshape(tuple(field.sizes.values())) for field, own in zip(fields, targets)]
        return shaped, (clipped, changes)


def _changed(field: Field, target: Array, probe: BlockProbe | None) -> Changed:
    variances = field.variance(field.source), field.variance(target)
    if probe is None:
        return Changed(*variances)
    sums, alone = field.observe(target, probe.corners, probe.weights), probe.alone
    return Changed(*variances, moments(sums[:, alone]), sums[:, ~alone])
