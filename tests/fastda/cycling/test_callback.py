import numpy as np
import pytest
import xarray

import fastda
from helpers import same

MODEL, METHOD = fastda.Lorenz96(24), fastda.EnKF(halfwidth=3, inflation=1.1)


def twin(**options):
    return fastda.twin_experiment(MODEL, METHOD, **{"members": 8, "cycles": 40} | options)


def test_it_sees_each_posterior_and_changes_nothing():
    seen = {}
    result = twin(callback=lambda cycle, ensemble: seen.update({cycle: ensemble}) or "logged")
    assert list(seen) == list(range(1, 41))
    same(np.array(list(seen.values())), twin(save="ensemble").saved["ensemble"])
    same(result.rmse, twin().rmse)
    with pytest.raises(ValueError, match="read-only"):
        twin(callback=lambda cycle, ensemble: ensemble.fill(0))
    with pytest.raises(TypeError, match="callback must be a function"):
        twin(callback=3)


def test_a_stopped_run_is_the_shorter_run_and_resumes(tmp_path):
    stopped = twin(callback=lambda cycle, ensemble: np.int64(cycle) == 17, out=tmp_path / "part")
    same(stopped.ensemble, twin(cycles=17).ensemble)
    assert fastda.resume(tmp_path / "part", callback=lambda cycle, _: cycle == 20).cycles == 20
    assert fastda.resume(tmp_path / "part").cycles == 40
    twin(out=tmp_path / "whole")
    xarray.testing.assert_equal(*(fastda.open_run(tmp_path / name) for name in ("part", "whole")))


def test_no_observation_is_read_past_the_stop(rng):
    cycles = iter([fastda.Observations(np.ones(24), std=1)] * 9)
    first = rng.standard_normal((8, 24))
    result = fastda.assimilate(MODEL, METHOD, first, cycles, steps=1, callback=lambda c, _: c == 4)
    assert (result.cycles, len(list(cycles))) == (4, 5)


def test_an_error_in_it_keeps_the_output(tmp_path):
    with pytest.raises(ZeroDivisionError):
        twin(callback=lambda cycle, ensemble: 1 / (cycle - 7), out=tmp_path)
    assert fastda.open_run(tmp_path).sizes["cycle"] == 7
