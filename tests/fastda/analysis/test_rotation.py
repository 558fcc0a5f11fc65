"""How often the iterative filter rotates its members."""

import pytest

import fastda
from fastda._analysis import analysis
from helpers import same

pytestmark = pytest.mark.filterwarnings("ignore::fastda.LostTrackWarning")


def twin(members, **options):
    model, method = fastda.Lorenz96(31), fastda.IterativeEAKF()
    return fastda.twin_experiment(model, method, members=members, steps=5, seed=7001, **options)


@pytest.mark.parametrize(("members", "count"), [(7, 10), (31, 10), (32, 80)])
def test_it_rotates_seldom_where_it_localizes(monkeypatch, members, count):
    rotations = []
    monkeypatch.setattr(analysis, "bind_rotation", lambda *_: lambda: rotations.append(1))
    twin(members, cycles=80)
    assert len(rotations) == count


def test_a_run_resumes_between_rotations(tmp_path):
    twin(17, cycles=11, out=tmp_path)
    same(fastda.resume(tmp_path, cycles=30).ensemble, twin(17, cycles=30).ensemble)
