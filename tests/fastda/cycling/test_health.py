"""A run that goes wrong says where and what to do, and a healthy one says nothing."""

import warnings

import numpy as np
import pytest

import fastda
import layered

GOOD = fastda.LETKF(halfwidth="300 km", vertical_halfwidth="20 m", relaxation=0.4)


@pytest.fixture(scope="module")
def twin():
    return layered.twin(11, 70)


def said(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(*arguments, **options)
    assert all(own.category is fastda.LostTrackWarning for own in caught)
    return result, [str(own.message) for own in caught]


def spoiled(change):
    """The model, with a change to the deepest level's values."""

    def model(dataset, steps):
        dataset = layered.model(dataset, steps)
        dataset.flow.values[:, -1] = change(dataset.flow.values[:, -1])
        return dataset

    return model


@pytest.mark.slow
@pytest.mark.parametrize("narrow", [1, 0.05])
def test_a_healthy_run_is_silent_though_an_unobserved_level_spreads_to_its_climate(narrow):
    first, tables, truths = layered.twin(12, 120, observed=layered.DEPTHS[:3])
    start = truths[0] + narrow * (first - truths[0])
    result, messages = said(layered.run, GOOD, start.transpose("member", ...), tables[1:])
    assert result.ensemble.flow.std("member")[-1].mean() > 2
    assert not messages
    assert not result.diverged


@pytest.mark.parametrize(("inflation", "cycles"), [(1.3, 10), (1.02, 70)])
def test_fixed_inflation_of_what_nothing_constrains(twin, inflation, cycles):
    method = fastda.LETKF(
        halfwidth="300 km",
        vertical_halfwidth="20 m",
        inflation=inflation,
        relaxation=0.3,
        updates={"flow": "flow"},
    )
    _, [message] = said(layered.run, method, twin[0], twin[1][:cycles])
    assert "spread of still had grown" in message
    assert "AdaptiveInflation()" in message


def test_a_level_that_is_lost_is_named_alone(twin):
    result, [message] = said(layered.run, GOOD, *twin[:2], spoiled(lambda values: values + 1))
    assert "innovations of flow at depth 300 m are far larger" in message
    assert result.diverged


def test_a_run_that_ends_lost_warns_however_short(twin):
    _, [message] = said(layered.run, GOOD, twin[0], twin[1][:16], spoiled(lambda x: x + 3))
    assert "depth 300 m" in message


def test_a_spread_far_over_the_innovations(twin, rng):
    def noisy(values):
        noise = rng.normal(0, 2.5, values.shape)
        return values + noise - noise.mean(axis=0)

    _, [message] = said(layered.run, GOOD, *twin[:2], spoiled(noisy))
    assert "spread of flow at depth 300 m had long been over twice the innovations" in message


def test_the_watch_goes_on_where_a_stored_run_stopped(twin, tmp_path):
    method, (first, tables, _) = (
        fastda.LETKF(halfwidth="300 km", inflation=1.2, updates={"flow": "flow"}),
        twin,
    )
    whole = said(layered.run, method, first, tables[:12])[1]
    assert not said(layered.run, method, first, tables, cycles=6, out=tmp_path)[1]
    later = said(fastda.resume, tmp_path, model=layered.model, observations=tables, cycles=12)[1]
    assert later[0] == whole[0]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_blow_up_says_what_grew_first(twin):
    def unstable(dataset, steps):
        return (
            layered.model(dataset, steps)
            .assign(still=dataset.still * 1.2)
            .pipe(lambda new: new.assign(flow=new.flow + 1e-4 * new.still**3))
        )

    method = fastda.LETKF(halfwidth="300 km", vertical_halfwidth="20 m", updates={"flow": "flow"})
    with pytest.raises(fastda.DivergenceError, match="The spread of still grew first"):
        layered.run(method, *twin[:2], unstable)
    with pytest.raises(fastda.DivergenceError, match="only flow at depth 300 m turned non-finite"):
        layered.run(GOOD, *twin[:2], spoiled(lambda values: values * np.nan))


@pytest.mark.parametrize(("variables", "place"), [(1, ""), (2, " of variable 1")])
def test_plain_grids_are_watched_too(rng, variables, place):
    grid, growth = fastda.Grid(20, variables=variables), np.array([1, 1.1])[-variables:, None]
    first = rng.standard_normal((10, *grid.shape))
    _, [message] = said(
        fastda.assimilate,
        lambda members, steps: (members.reshape(10, -1, 20) * growth).reshape(members.shape),
        fastda.LETKF(halfwidth=2),
        first,
        [None] * 40,
        grid=grid,
        steps=1,
    )
    assert f"the spread{place} had grown" in message
