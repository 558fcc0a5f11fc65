"""How often the iterative filter rotates its members."""

import pytest

import fastda
from fastda._analysis import analysis
from helpers import same

pytestmark = pytest.mark.filterwarnings("ignore::fastda.LostTrackWarning")


def twin(members, **options):
    model, method = fastda.Lorenz96(31), fastda.IterativeEAKF()
    return fastda.twin_experiment(model, method, members=members, steps=5, seed=7001, **options)


@pytest.mark.parametrize(
    ("members", "fewest", "most"), [(7, 10, 10), (17, 12, 40), (31, 80, 80), (32, 80, 80)]
)
def test_it_rotates_more_often_the_less_it_localizes(monkeypatch, members, fewest, most):
    rotations = []
    monkeypatch.setattr(analysis, "bind_rotation", lambda *_: lambda: rotations.append(1))
    twin(members, cycles=80)
    assert fewest <= len(rotations) <= most


def test_a_run_resumes_between_rotations(tmp_path):
    twin(17, cycles=11, out=tmp_path)
    same(fastda.resume(tmp_path, cycles=30).ensemble, twin(17, cycles=30).ensemble)
