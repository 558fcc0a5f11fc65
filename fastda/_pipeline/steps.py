"""One analysis of a state, in whichever store its values are.

A first pass reads the observed ensemble. After that each block of columns is a job of its own, with
only the observations that reach it. A state in memory has one block for each set of points.
"""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastda_kernels.jit import Array

from .._analysis import influence, tile_by_tile
from .._analysis.view import Sight
from .._ensemble.fields import Field
from .._ensemble.sample import Sample
from .._ensemble.stores.base import Blocks, EnsembleStore
from .._geometry.nearby import Nearby
from .._obs.batch import Batch
from .._obs.feedback import warn_of_losses
from .._obs.operators.observing import own_observed
from .._system.log import log, phase
from . import footprint, influence_fields
from .account import Account
from .adaptive_inflation import AdaptiveInflation
from .first_pass import FirstPass, Operators
from .halfwidths import Halfwidths
from .jobs import LocalUpdate, Share, TakeOver, Update
from .request import Request
from .screening import TableScreening
from .whole_state import WholeState


def analyze(
    store: EnsembleStore, request: Request, into: Path | None = None
) -> tuple[Account, EnsembleStore]:
    """The account of the analysis, and the store that has it."""
    footprint.check(store, request)
    passes = functools.partial(_passes, request)
    (account, screening), analysed = store.update(request.need, passes, into)
    account.clipped += analysed.clipped
    if request.observes_the_analysis and callable(request.observed):
        given = account.located, account.rows, request.observed, analysed.state.dataset
        account.note_analysis(account.rows, own_observed(*given))
    if screening:
        screening.after()
    return account, analysed


def _passes(request: Request, blocks: Blocks) -> tuple[Account, TableScreening | None]:
    why = request.need.whole
    log.info(
        "the analysis %s",
        f"needs the whole state (reason: {why})" if why else "is local to each grid column",
    )
    fields = blocks.whole_state(why) if why else None
    config, sample, adaptive = request.config, None, None
    if config.learns and not why:
        request.learnt.in_blocks(request.spec, blocks.room)
        sample = Sample(request.spec) if config.own_halfwidth or config.own_vertical else None
        adaptive = AdaptiveInflation(request, blocks) if config.adaptation else None
    given = request.spec, request.table, request.observed, blocks
    first_pass = FirstPass(*given, sample, adaptive.here if adaptive else None)
    measures = request.observes_the_analysis or bool(adaptive)
    if not request.in_a_run:
        first_pass.located.refuse_if_none_is_left()
        first_pass.located.warn_of_doubts()
    with phase("the update"):
        steps = _Steps(request, first_pass, blocks, adaptive, measures)
        screening = TableScreening(request, steps.account) if config.screens else None
        if screening:
            with phase("quality control"):
                screening.before(first_pass.forecast, first_pass.static)
        jobs = steps.all_at_once(fields) if fields else steps.block_by_block()
        # The jobs now have their own parts of these, and memory is at its tightest.
        first_pass.located.operators.clear()
        blocks.tidy()
        found = blocks.update(first_pass.partitions, jobs, measures)
        del jobs
        blocks.tidy()
    if measures:
        steps.account.note_blocks(steps.operators, found)
    if adaptive:
        adaptive.note(first_pass.partitions, found, steps.account.variances[1])
    if request.observes_the_analysis and first_pass.located.terms:
        steps.account.note_member_by_member(blocks.analysed(request.spec))
    if not request.reports:
        warn_of_losses(first_pass.located.status, first_pass.partly_missing)
    return steps.account, screening


@contextlib.contextmanager
def _at_the_end(forecast: Array, offsets: Array | None) -> Iterator[None]:
    """Within this context, `forecast` is the observed ensemble at the window's end.

    On leaving, the offsets are added back, inflated by as much as `forecast` has been.
    """
    if offsets is None:
        yield
        return
    forecast -= offsets
    before, centre = forecast.var(axis=0), offsets.mean(axis=0)
    yield
    factors = np.divide(forecast.var(axis=0), before, np.ones_like(before), where=before > 0)
    forecast += centre + (offsets - centre) * np.sqrt(factors)


class _Steps:
    """Makes the jobs of the second pass: block by block, or from an analysis of the whole state."""

    def __init__(
        self,
        request: Request,
        first_pass: FirstPass,
        blocks: Blocks,
        adaptive: AdaptiveInflation | None,
        measures: bool,
    ) -> None:
        self._adaptive, self._measures, self._rules = adaptive, measures, request.spec.rules
        self._request, self._first_pass, self._blocks = request, first_pass, blocks
        self.account = Account(first_pass, request.earlier)
        self.operators: Operators = [[()] * len(own.parts) for own in first_pass.partitions]

    def _forecast(self) -> Array:
        forecast = self._first_pass.take_forecast()
        if self._request.reports:
            self.account.note_forecast(forecast)
        return forecast

    def _share_operators(self) -> None:
        if self._measures:
            self.operators = self._first_pass.operators(self.account.shifted)

    def _digest(self) -> tile_by_tile.Digest | None:
        """Choose the half-widths and the inflation, and prepare the observations for the blocks."""
        request, first_pass, adaptive = self._request, self._first_pass, self._adaptive
        batch, forecast = Batch(first_pass.located, self.account.rows), [self._forecast()]
        if not len(batch.rows):
            return None
        if (static := first_pass.take_static()) is not None:
            static = np.array(list(batch.combined(static)))

        def sight(*units: float) -> Sight:
            return Sight(len(request.spec.members), None, batch.sites(*units), request.config)

        def look(own: Sight) -> Sight:
            given = batch.combined(forecast[0]), batch.values, static
            return tile_by_tile.look(request.config, own, *given)

        halfwidths = None
        if first_pass.sample:
            halfwidths = Halfwidths(request, first_pass, lambda unit: look(sight(unit)))
            self._rules, self.account.chosen = halfwidths.choose(len(batch.values))
        rules = self._rules
        assert rules.widest
        own = sight(rules.widest, rules.vertical_unit)
        if adaptive:
            look(own)
            if not own.used:
                self.account.note_innovations(batch, own)
                return None
            with _at_the_end(forecast[0], self.account.offsets):
                adaptive.inflate(first_pass, batch, own, rules, forecast[0])
            first_pass.forget_the_survey()
        if halfwidths:
            halfwidths.learn()
        observed = batch.combined(forecast.pop())  # freed once it is read
        given = rules.on_a_mesh(rules.widest), rules.metric.periods / rules.widest, own, observed
        digest = tile_by_tile.digest(*given, batch.values, static, request.watchful)
        self.account.note_innovations(batch, own)
        if digest and adaptive and adaptive.values is not None:
            return digest._replace(inflation=adaptive.inflation, pooled=adaptive.values)
        return digest

    def block_by_block(self) -> list[list[Update]]:
        spec, partitions, digest = self._request.spec, self._first_pass.partitions, self._digest()
        rules, unit, jobs = self._rules, self._rules.widest or 1.0, list[list[Update]]()
        config, adaptive = rules.on_a_mesh(unit), self._adaptive if digest else None
        self._blocks.tidy()
        if digest and any(len(own.parts) > 1 for own in partitions):
            used = np.flatnonzero(digest.used)
            periods = rules.metric.periods / unit
            nearby = Nearby(digest.places.positions.T[used], periods, config.support)
        self._share_operators()
        for partition, operators in zip(partitions, self.operators):
            jobs.append([])
            for block, (part, own) in enumerate(zip(partition.parts, operators)):
                site, share = part[0].site, Share(digest, slice(None)) if digest else None
                assert site
                if digest and len(partition.parts) > 1:  # with none in reach, it is still inflated
                    nodes = part[0].nodes
                    places = nodes.places if nodes else rules.metric.places(site.points)
                    near = used[nearby.of(places / unit)]
                    share = Share(digest, near if len(near) else used[:1])
                how = rules.part(partition.labels, site), config, share, self._request.influence
                learnt = adaptive.here(partition, block) if adaptive else ()
                jobs[-1].append(LocalUpdate(part, spec.members, own, *how, learnt))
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
