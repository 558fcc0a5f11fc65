"""The compiled atmosphere is Dinosaur's, and the ocean is one that a filter can follow."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from earth import twin

import fastda


def spun_up(case, cycles):
    state = case.at_rest(1, np.random.default_rng(0))
    for _ in range(cycles):
        state = case.advance(state)
    return state


def test_the_atmosphere_is_that_of_the_example():
    pytest.importorskip("dinosaur")
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "atmosphere.py"))
    case = twin.CASES["atmosphere"]
    start = spun_up(case, 300)
    theirs, ours = example["model"](case.labelled(start), 1), case.labelled(case.advance(start))
    change = ours - case.labelled(start)
    for name in ours:
        assert (ours[name] - theirs[name]).std() < 0.02 * change[name].std()


def test_the_ocean_has_eddies_and_is_analysed():
    case = twin.CASES["ocean, altimeter alone"]
    assert float(case.labelled(spun_up(case, 400)).v.std()) > 0.05
    assert (
        twin.run(case, fastda.LETKF(halfwidth="100 km", relaxation=0.5), 0, 12).errors["ssh"] < 0.1
    )
