"""One analysis of a state that has been understood, whatever holds its values.

A first pass reads what the observations see. After that each block of columns is a job of its own,
with only the observations that reach it. A state in memory has one block for each set of points.
"""

import numpy as np

from fastda_kernels.jit import Array

from .._analysis import influence, tile_by_tile
from .._analysis.context import Context
from .._analysis.view import Sight
from .._geometry.nearby import Nearby
from .._placing.batch import Batch
from .._placing.feedback import warn_of_losses
from .._placing.observing import Observed, Observing
from .._states.fields import Field
from .._states.layout import option
from .._states.outline import Outline
from .._states.packing import State
from .._tables.table import Table
from . import influence_fields, learnt_state, relocating
from .account import Account
from .engine import Engine
from .jobs import LocalUpdate, Share, TakeOver, Update
from .survey import Probes, Survey


def needs_the_whole_state(outline: Outline, observed: Observed | None = None) -> str | None:
    """What does, if anything."""
    scheme, recipe = outline.rules.scheme, outline.rules.scheme.recipe
    needs = {
        scheme.name: scheme.tiles is None,
        "an analysis with no halfwidth": scheme.halfwidth is None,
        "an automatic half-width": recipe.own_halfwidth or recipe.own_vertical,
        "adaptive inflation": recipe.adaptation,
        "smoothing": recipe.smoothing,
        "additive_inflation": recipe.additive_inflation,
        "rotate": recipe.rotate,
        "control": recipe.control,
        "static with an operator of your own": observed is not None and outline.static,
        "inflation with an operator function": callable(observed) and recipe.inflation != 1,
        "average with an operator of your own": observed is not None and outline.layout.average,
        **{
            f"the global parameter {own.name} (see {option('variables')})": own.site is None
            for own in outline.variables
        },
    }
    return next((name for name, needed in needs.items() if needed), None)


def analyze(
    outline: Outline,
    table: Table,
    observed: Observed | None,
    context: Context,
    engine: Engine,
    reports: bool,
    with_influence: bool = False,
) -> Account:
    """The `engine` keeps the new values."""
    why = needs_the_whole_state(outline, observed)
    fields = engine.whole_state(why) if why else None
    survey = Survey(outline, table, observed, engine)
    survey.located.refuse_if_none_is_left()
    survey.located.warn_of_doubts()
    steps = _Steps(survey, engine, reports, with_influence)
    jobs = steps.all_at_once(fields, observed, context) if fields else steps.block_by_block()
    # The jobs now have their own parts of these, and memory is at its tightest.
    survey.located.probes.clear()
    engine.tidy()
    found = engine.update(survey.partitions, jobs, reports)
    del jobs
    engine.tidy()
    if reports:
        steps.account.note_blocks(steps.probes, found)
        if survey.located.terms:
            steps.account.note_member_by_member(engine.analysed(outline))
    else:
        warn_of_losses(survey.located, survey.partly_missing)
    return steps.account


class _Steps:
    """The two ways to the jobs that update the blocks."""

    def __init__(self, survey: Survey, engine: Engine, reports: bool, with_influence: bool) -> None:
        self._with_influence = with_influence
        self._survey, self._engine, self._reports = survey, engine, reports
        self._rows = np.arange(len(survey.located.status))
        self.account = Account(survey)
        self.probes: Probes = [[()] * len(own.parts) for own in survey.partitions]

    def _forecast(self) -> Array:
        forecast = self._survey.take_forecast()
        if self._reports:
            self.account.note_observed("forecast", forecast)
        return forecast

    def _share_probes(self) -> None:
        if self._reports:
            self.probes = self._survey.probes()

    def _digest(self, unit: float) -> tile_by_tile.Digest | None:
        outline, batch = self._survey.outline, Batch(self._survey.located, self._rows)
        rules, observed = outline.rules, batch.combined(self._forecast())  # freed once it is read
        if not len(batch.rows):
            return None
        assert rules.scheme.tiles
        recipe, periods = rules.recipe(unit), rules.metric.periods / unit
        sight = Sight(len(outline.members), None, batch.sites(unit), recipe)
        if (static := self._survey.take_static()) is not None:
            static = np.array(list(batch.combined(static)))
        digest = tile_by_tile.digest(
            recipe, rules.scheme.tiles, periods, sight, observed, batch.values, static
        )
        self.account.note_innovations(batch, sight)
        return digest

    def block_by_block(self) -> list[list[Update]]:
        outline, rules, jobs = (
            self._survey.outline,
            self._survey.outline.rules,
            list[list[Update]](),
        )
        unit, partitions = rules.widest, self._survey.partitions
        assert unit
        digest, recipe = self._digest(unit), rules.recipe(unit)
        self._engine.tidy()
        if digest and any(len(own.parts) > 1 for own in partitions):
            used = np.flatnonzero(digest.used)
            nearby = Nearby(digest.places.positions.T[used], rules.metric.periods / unit, 2.0)
        self._share_probes()
        for partition, probes in zip(partitions, self.probes):
            jobs.append([])
            for part, own in zip(partition.parts, probes):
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
                        outline.members,
                        own,
                        block,
                        recipe,
                        share or None,
                        self._with_influence,
                    )
                )
        return jobs

    def all_at_once(
        self, fields: list[Field], observed: Observed | None, context: Context
    ) -> list[list[Update]]:
        outline, located = self._survey.outline, self._survey.located
        state = State(outline, fields)
        observing = Observing(state, located, observed)
        batch, forecast = Batch(located, self._rows), self._forecast()
        sites, flat = observing.sites(batch), state.pack(state.sources())
        if observed is None or callable(observed):
            sites.operator = observing.operator(batch)
        else:
            sites.observed = np.array(list(batch.combined(forecast)))
        learnt_state.onto_the_mesh(context.memory, state, flat)
        recipe = outline.rules.recipe(state.arrangement.unit, state.mesh.spacing.extent)
        build = outline.rules.scheme.build
        assert build
        context.static = state.pack_static()
        analysis = build(recipe, len(flat), state.banded(), flat.dtype, context)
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
                found, state.arrangement, fields, outline.rules.splits_levels
            )
        self._share_probes()
        return [
            [
                TakeOver(
                    own.variables,
                    outline.members,
                    probes,
                    [targets[n] for n in own.labels],
                    next(clipped, 0),
                    [each[n] for n in own.labels if each],
                )
            ]
            for own, [probes] in zip(self._survey.partitions, self.probes)
        ]
