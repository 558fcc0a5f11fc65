"""One analysis of a state that has been understood, whatever holds its values.

A first pass reads what the observations see. After that each block of columns is a job of its own,
with only the observations that reach it. A state in memory has one block for each set of points.
"""

import numpy as np

from fastda_kernels.jit import Array

from .._analysis import influence, tile_by_tile
from .._analysis.analysis import built
from .._analysis.context import Context
from .._analysis.view import Sight
from .._ensemble.fields import Field
from .._ensemble.layout import option
from .._ensemble.packing import State
from .._ensemble.spec import StateSpec
from .._geometry.nearby import Nearby
from .._obs.batch import Batch
from .._obs.feedback import warn_of_losses
from .._obs.operators.observing import Observed, Observing
from .._obs.table import ObsTable
from . import influence_fields, learnt, relocating
from .account import Account
from .engine import Engine
from .first_pass import FirstPass, Operators
from .jobs import LocalUpdate, Share, TakeOver, Update


def needs_the_whole_state(spec: StateSpec, observed: Observed | None = None) -> str | None:
    """What does, if anything."""
    config = spec.rules.config
    needs = {
        "static with an operator of your own": observed is not None and spec.static,
        "inflation with an operator function": callable(observed) and config.inflation != 1,
        "average with an operator of your own": observed is not None and spec.layout.average,
        **{
            f"the global parameter {own.name} (see {option('variables')})": own.site is None
            for own in spec.variables
        },
    }
    ours = (name for name, needed in needs.items() if needed)
    return config.needs_the_whole_state or next(ours, None)


def analyze(
    spec: StateSpec,
    table: ObsTable,
    observed: Observed | None,
    context: Context,
    engine: Engine,
    reports: bool,
    with_influence: bool = False,
) -> Account:
    """The `engine` keeps the new values."""
    why = needs_the_whole_state(spec, observed)
    fields = engine.whole_state(why) if why else None
    first_pass = FirstPass(spec, table, observed, engine)
    first_pass.located.refuse_if_none_is_left()
    first_pass.located.warn_of_doubts()
    steps = _Steps(first_pass, engine, reports, with_influence)
    jobs = steps.all_at_once(fields, observed, context) if fields else steps.block_by_block()
    # The jobs now have their own parts of these, and memory is at its tightest.
    first_pass.located.operators.clear()
    engine.tidy()
    found = engine.update(first_pass.partitions, jobs, reports)
    del jobs
    engine.tidy()
    if reports:
        steps.account.note_blocks(steps.operators, found)
        if first_pass.located.terms:
            steps.account.note_member_by_member(engine.analysed(spec))
    else:
        warn_of_losses(first_pass.located, first_pass.partly_missing)
    return steps.account


class _Steps:
    """The two ways to the jobs that update the blocks."""

    def __init__(
        self, first_pass: FirstPass, engine: Engine, reports: bool, with_influence: bool
    ) -> None:
        self._with_influence = with_influence
        self._first_pass, self._engine, self._reports = first_pass, engine, reports
        self._rows = np.arange(len(first_pass.located.status))
        self.account = Account(first_pass)
        self.operators: Operators = [[()] * len(own.parts) for own in first_pass.partitions]

    def _forecast(self) -> Array:
        forecast = self._first_pass.take_forecast()
        if self._reports:
            self.account.note_observed("forecast", forecast)
        return forecast

    def _share_operators(self) -> None:
        if self._reports:
            self.operators = self._first_pass.operators()

    def _digest(self, unit: float) -> tile_by_tile.Digest | None:
        spec, batch = self._first_pass.spec, Batch(self._first_pass.located, self._rows)
        rules, observed = spec.rules, batch.combined(self._forecast())  # freed once it is read
        if not len(batch.rows):
            return None
        assert rules.config.tiles
        config, periods = rules.on_a_mesh(unit), rules.metric.periods / unit
        sight = Sight(len(spec.members), None, batch.sites(unit), config)
        if (static := self._first_pass.take_static()) is not None:
            static = np.array(list(batch.combined(static)))
        digest = tile_by_tile.digest(
            config, rules.config.tiles, periods, sight, observed, batch.values, static
        )
        self.account.note_innovations(batch, sight)
        return digest

    def block_by_block(self) -> list[list[Update]]:
        spec, rules, jobs = (
            self._first_pass.spec,
            self._first_pass.spec.rules,
            list[list[Update]](),
        )
        unit, partitions = rules.widest, self._first_pass.partitions
        assert unit
        digest, config = self._digest(unit), rules.on_a_mesh(unit)
        self._engine.tidy()
        if digest and any(len(own.parts) > 1 for own in partitions):
            used = np.flatnonzero(digest.used)
            nearby = Nearby(digest.places.positions.T[used], rules.metric.periods / unit, 2.0)
        self._share_operators()
        for partition, operators in zip(partitions, self.operators):
            jobs.append([])
            for part, own in zip(partition.parts, operators):
                site, share = part[0].site, digest and Share(digest, slice(None))
                assert site
                if digest and len(partition.parts) > 1:  # with none in reach, it is still inflated
                    nodes = part[0].nodes
                    places = nodes.places if nodes else rules.metric.places(site.points)
                    near = used[nearby.of(places / unit)]
                    share = Share(digest, near if len(near) else used[:1])
                block = rules.part(partition.labels, site)
                jobs[-1].append(
                    LocalUpdate(
                        part,
                        spec.members,
                        own,
                        block,
                        config,
                        share or None,
                        self._with_influence,
                    )
                )
        return jobs

    def all_at_once(
        self, fields: list[Field], observed: Observed | None, context: Context
    ) -> list[list[Update]]:
        spec, located = self._first_pass.spec, self._first_pass.located
        state = State(spec, fields)
        observing = Observing(state, located, observed)
        batch, forecast = Batch(located, self._rows), self._forecast()
        sites, flat = observing.sites(batch), state.pack(state.sources())
        if observed is None or callable(observed):
            sites.operator = observing.operator(batch)
        else:
            sites.observed = np.array(list(batch.combined(forecast)))
        learnt.onto_the_mesh(context.memory, state, flat)
        config = spec.rules.on_a_mesh(state.arrangement.unit, state.mesh.spacing.extent)
        context.static = state.pack_static()
        analysis = built(config, len(flat), state.banded(), flat.dtype, context)
        analysis.run(flat, flat, sites, batch.values)
        relocating.note_places(context.memory, state)
        if analysis.view:
            self.account.note_innovations(batch, analysis.view)
        self.account.chosen = state.as_options(analysis.chosen_halfwidths)
        targets, clipped = state.unpack(flat), iter([analysis.clipped])
        each = []
        if self._with_influence:
            found = influence.of_an_analysis(analysis.view, analysis.work.points)
            each = influence_fields.of_fields(
                found, state.arrangement, fields, spec.rules.splits_levels
            )
        self._share_operators()
        return [
            [
                TakeOver(
                    own.variables,
                    spec.members,
                    operators,
                    [targets[n] for n in own.labels],
                    next(clipped, 0),
                    [each[n] for n in own.labels if each],
                )
            ]
            for own, [operators] in zip(self._first_pass.partitions, self.operators)
        ]
