"""Going back to a cycle that was kept, and on from there into a new directory."""

import numpy as np
import pytest

import drifting
import fastda
import models
import oceans
from helpers import same

RING, EAKF = fastda.Lorenz96(12), fastda.EAKF(halfwidth=3, inflation=1.1)
RECOMMENDED = fastda.LETKF(halfwidth="auto", inflation=fastda.AdaptiveInflation())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def run(tmp_path):
    options = {"cycles": 12, "keep_every": 4, "checkpoint_every": 1, "save": "ensemble"}
    fastda.twin_experiment(RING, EAKF, out=tmp_path / "run", save_every=1, **options)
    return tmp_path / "run"


def test_it_goes_on_as_it_did_or_with_other_options(run, tmp_path):
    before, old = contents(run), fastda.open_run(run)
    same(fastda.resume(run, from_cycle=4, out=tmp_path / "same").rmse, old.rmse.values)
    other = fastda.ETKF(inflation=1.3)
    result = fastda.resume(
        run, from_cycle=4, out=tmp_path / "other", method=other, cycles=11, leads=30, free_run=True
    )
    same(result.rmse[:4], old.rmse.values[:4])
    assert (result.rmse[4:] != old.rmse.values[4:11]).all()
    assert result.verification.query("kind == 'forecast'")["count"].item() == 12 * 6
    longer = fastda.resume(tmp_path / "other", cycles=12, method=other)
    same(longer.rmse[:11], result.rmse)
    assert contents(run) == before


def test_what_is_refused_leaves_nothing(run, tmp_path):
    new = tmp_path / "new"
    for options, message in [
        ({"from_cycle": 5, "out": new}, "kept only the cycles 0, 4, 8, 10, 11, 12"),
        ({"from_cycle": 4}, "from_cycle needs out="),
        ({"out": run, "overwrite": True}, "another directory"),
        ({"from_cycle": 8, "cycles": 5, "out": new}, "at least the 8"),
        ({"method": fastda.LETKF(halfwidth="5 km"), "out": new}, "needs an xarray Dataset"),
    ]:
        with pytest.raises(ValueError, match=message):
            fastda.resume(run, **options)
        assert not new.exists()


@pytest.mark.parametrize(
    "method",
    [fastda.LETKF(halfwidth="4000 km"), fastda.IterativeEAKF()],
    ids=["fixed", "iterative"],
)
def test_a_datasets_run_goes_on_as_a_new_one_from_that_analysis(method, tmp_path):
    rows, model = drifting.table(), drifting.model
    old = fastda.assimilate(
        model, RECOMMENDED, drifting.members(), rows, out=tmp_path / "a", keep_every=2
    )
    second = fastda.assimilate(model, RECOMMENDED, drifting.members(), rows, cycles=2).ensemble
    given = {"model": model, "observations": rows, "from_cycle": 2, "out": tmp_path / "b"}
    result = fastda.resume(tmp_path / "a", method=method, **given)
    later = rows[rows.step > 2].assign(step=lambda own: own.step - 2)
    expected = fastda.assimilate(model, method, second, later).ensemble
    np.testing.assert_allclose(result.ensemble.temp, expected.temp, atol=1e-9)
    assert not result.ensemble.equals(old.ensemble)


def test_overwriting_a_branch_leaves_the_grid_of_its_source_alone(tmp_path):
    """A branch shares its source's files by hard links."""
    (state, mesh), tables = models.fesom(), [oceans.rows(lat=0, lon=0, variable="w", std=1)] * 2
    model, method = lambda dataset, steps: dataset, fastda.LETKF(halfwidth="60 km")
    for name in "ab":
        layout = fastda.Layout(grid=mesh.assign_attrs(title=name))
        fastda.assimilate(model, method, state, tables, steps=1, layout=layout, out=tmp_path / name)
    before = contents(tmp_path / "a")
    given = {"model": model, "observations": tables, "out": tmp_path / "branch", "overwrite": True}
    for name in "abb":
        fastda.resume(tmp_path / name, from_cycle=0, **given)
        assert contents(tmp_path / "a") == before


def test_flags_change_only_what_they_name(run, cli):
    done = cli("resume run --from-cycle 8 --out new --inflation 1.5 --model-noise 0.01 --json")
    method = fastda.EAKF(halfwidth=3, inflation=1.5)
    expected = fastda.resume(run, from_cycle=8, out="again", method=method, model_noise=0.01)
    assert done["rmse"] == expected.mean_rmse
    assert cli("resume new --cycles 13 --json")["cycles"] == 13
    assert "--inflation needs --out" in cli("resume run --inflation 2", 2)
