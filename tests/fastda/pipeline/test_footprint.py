"""A filter that holds the whole state says what it needs before it starts."""

import logging
import re
import tracemalloc

import pytest

import fastda
import oceans
from fastda._ensemble.stores import budget
from fastda._pipeline import footprint

pytestmark = pytest.mark.filterwarnings("ignore:observations not used")
WHOLE = [
    fastda.RankHistogramFilter(halfwidth="3000 km", vertical_halfwidth="100 m"),
    fastda.ETKF(halfwidth="2000 km"),
    fastda.EnKF(),
    fastda.LETKF(halfwidth="auto", vertical_halfwidth="auto", rotate=True),
    fastda.IterativeEAKF(),
]


@pytest.mark.parametrize("method", WHOLE, ids=lambda own: type(own).__name__)
def test_the_figure_in_a_refusal_is_enough(rng, method, tmp_path):
    oceans.ocean(rng).to_netcdf(tmp_path / "e.nc")
    given, calls = (method, tmp_path / "e.nc", oceans.stations(rng)), []

    def run(memory):
        def model(dataset, steps):
            calls.append(steps)
            return dataset

        fastda.assimilate_files(model, *given, steps=1, memory=memory, analysis=tmp_path / "a.nc")

    with pytest.raises(MemoryError, match="needs the whole state in memory: up to") as error:
        run("400.1MB")
    assert not calls
    run(re.search(r"up to (\S+ GB)", str(error.value))[1])
    assert calls


@pytest.mark.slow
@pytest.mark.parametrize("method", WHOLE, ids=lambda own: type(own).__name__)
def test_it_is_an_upper_bound(rng, method, caplog, monkeypatch):
    monkeypatch.setattr(footprint, "_NOT_WORTH_ASKING", 0)
    monkeypatch.setattr(budget, "_AT_REST", 0)
    monkeypatch.setattr(budget, "spelt", lambda size: f"{size:.0f} B")
    dataset = oceans.ocean(rng, 30)
    given = lambda own, steps: own, method, dataset, [oceans.stations(rng, 1500)]
    with caplog.at_level(logging.INFO, "fastda"):
        fastda.assimilate(*given, steps=1)
    bound = max(map(int, re.findall(r"up to (\d+) B", caplog.text)))
    monkeypatch.setattr(footprint, "_NOT_WORTH_ASKING", 1e12)
    tracemalloc.start()
    try:
        fastda.assimilate(*given, steps=1)
        assert bound / 10 < tracemalloc.get_traced_memory()[1] < bound
    finally:
        tracemalloc.stop()


def test_with_no_limit_it_only_warns(rng, monkeypatch):
    monkeypatch.setattr(footprint, "_NOT_WORTH_ASKING", 0)
    monkeypatch.setattr(budget.memory, "available", lambda: 1000)
    with pytest.warns(UserWarning, match="ETKF needs the whole state in memory: up to .* is free"):
        WHOLE[1].analyze(oceans.ocean(rng), oceans.stations(rng))
