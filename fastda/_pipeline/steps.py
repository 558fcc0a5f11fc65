"""The one analysis of a state that has been understood, whatever holds its values.

A first pass reads what the observations see. After that each block of columns is a job of its own,
with only the observations that reach it. A state in memory has one block for each set of points.
"""

import functools
from pathlib import Path

import numpy as np

from fastda_kernels.jit import Array

from .._analysis import influence, tile_by_tile
from .._analysis.view import Sight
from .._ensemble.fields import Field
from .._ensemble.stores.base import Blocks, EnsembleStore
from .._geometry.nearby import Nearby
from .._obs.batch import Batch
from .._obs.feedback import warn_of_losses
from .._obs.operators.observing import own_observed
from .._system.log import log, phase
from . import influence_fields
from .account import Account
from .first_pass import FirstPass, Operators
from .jobs import LocalUpdate, Share, TakeOver, Update
from .request import Request
from .whole_state import WholeState


def analyze(
    store: EnsembleStore, request: Request, into: Path | None = None
) -> tuple[Account, EnsembleStore]:
    """The account of the analysis, and the store that has it."""
    account, analysed = store.update(request.need, functools.partial(_passes, request), into)
    account.clipped += analysed.clipped
    if request.reports and callable(request.observed):
        given = account.located, account.rows, request.observed, analysed.state.dataset
        account.note_analysis(account.rows, own_observed(*given))
    return account, analysed


def _passes(request: Request, blocks: Blocks) -> Account:
    why = request.need.whole
    log.info("the analysis %s", f"takes the whole state, for {why}" if why else "goes by columns")
    fields = blocks.whole_state(why) if why else None
    first_pass = FirstPass(request.spec, request.table, request.observed, blocks)
    if not request.in_a_run:
        first_pass.located.refuse_if_none_is_left()
        first_pass.located.warn_of_doubts()
    with phase("the update"):
        steps = _Steps(request, first_pass, blocks)
        jobs = steps.all_at_once(fields) if fields else steps.block_by_block()
        # The jobs now have their own parts of these, and memory is at its tightest.
        first_pass.located.operators.clear()
        blocks.tidy()
        found = blocks.update(first_pass.partitions, jobs, request.reports)
        del jobs
        blocks.tidy()
    if request.reports:
        steps.account.note_blocks(steps.operators, found)
        if first_pass.located.terms:
            steps.account.note_member_by_member(blocks.analysed(request.spec))
    else:
        warn_of_losses(first_pass.located.status, first_pass.partly_missing)
    return steps.account


class _Steps:
    """The two ways to the jobs that update the blocks."""

    def __init__(self, request: Request, first_pass: FirstPass, blocks: Blocks) -> None:
        self._request, self._first_pass, self._blocks = request, first_pass, blocks
        self.account = Account(first_pass, request.earlier)
        self.operators: Operators = [[()] * len(own.parts) for own in first_pass.partitions]

    def _forecast(self) -> Array:
        forecast = self._first_pass.take_forecast()
        if self._request.reports:
            self.account.note_forecast(forecast)
        return forecast

    def _share_operators(self) -> None:
        if self._request.reports:
            self.operators = self._first_pass.operators(self.account.shifted)

    def _digest(self, unit: float) -> tile_by_tile.Digest | None:
        spec, batch = self._request.spec, Batch(self._first_pass.located, self.account.rows)
        rules, observed = spec.rules, batch.combined(self._forecast())  # freed once it is read
        if not len(batch.rows):
            return None
        config, periods = rules.on_a_mesh(unit), rules.metric.periods / unit
        sight = Sight(len(spec.members), None, batch.sites(unit), config)
        if (static := self._first_pass.take_static()) is not None:
            static = np.array(list(batch.combined(static)))
        given = config, periods, sight, observed, batch.values, static
        digest = tile_by_tile.digest(*given, self._request.watchful)
        self.account.note_innovations(batch, sight)
        return digest

    def block_by_block(self) -> list[list[Update]]:
        spec, partitions = self._request.spec, self._first_pass.partitions
        rules, unit, jobs = spec.rules, spec.rules.widest, list[list[Update]]()
        assert unit
        digest, config = self._digest(unit), rules.on_a_mesh(unit)
        self._blocks.tidy()
        if digest and any(len(own.parts) > 1 for own in partitions):
            used = np.flatnonzero(digest.used)
            nearby = Nearby(digest.places.positions.T[used], rules.metric.periods / unit, 2.0)
        self._share_operators()
        for partition, operators in zip(partitions, self.operators):
            jobs.append([])
            for part, own in zip(partition.parts, operators):
                site, share = part[0].site, Share(digest, slice(None)) if digest else None
                assert site
                if digest and len(partition.parts) > 1:  # with none in reach, it is still inflated
                    nodes = part[0].nodes
                    places = nodes.places if nodes else rules.metric.places(site.points)
                    near = used[nearby.of(places / unit)]
                    share = Share(digest, near if len(near) else used[:1])
                how = rules.part(partition.labels, site), config, share, self._request.influence
                jobs[-1].append(LocalUpdate(part, spec.members, own, *how))
        return jobs

    def all_at_once(self, fields: list[Field]) -> list[list[Update]]:
        spec = self._request.spec
        whole = WholeState(self._request, self.account, fields, self._forecast())
        analysis, state = whole.analysis, whole.state
        analysis.run(whole.flat, whole.flat, whole.sites, whole.batch.values)
        whole.finish()
        self.account.clipped += analysis.clipped
        targets, each, jobs = state.unpack(whole.flat), [], list[list[Update]]()
        if self._request.influence:
            found = influence.of_an_analysis(analysis.view, analysis.work.points)
            by_level = spec.rules.splits_levels
            each = influence_fields.of_fields(found, state.arrangement, fields, by_level)
        self._share_operators()
        for own, [operators] in zip(self._first_pass.partitions, self.operators):
            made = [targets[n] for n in own.labels], [each[n] for n in own.labels if each]
            jobs.append([TakeOver(own.variables, spec.members, operators, *made)])
        return jobs
