from pathlib import Path

import pandas
import pytest

from fastda._studies import search
from fastda._studies.paper.cells import published, shipped_parameters

ONE_CELL = "reproduce --forcing 8 --obs-every 2 --members 20 --workers 1"


def test_every_cell_has_parameters_from_the_search_space():
    parameters = shipped_parameters()
    assert len(published()) == 48
    assert set(parameters) == {(cell, m) for cell in published() for m in ("baseline", "smoothing")}
    for (_, method), options in parameters.items():
        assert options["halfwidth"] in search.HALFWIDTHS
        assert options["inflation"] in search.INFLATIONS
        assert options["smoothing"] in ([0] if method == "baseline" else search.SIGMAS)


@pytest.mark.slow
def test_a_cell_is_computed_afresh(cli):
    assert "| 50% | 20 |" in cli(ONE_CELL)
    table = pandas.read_csv("reproduction/tables.csv").set_index("method")
    assert list(table) == ["forcing", "obs_every", "members", "rmse", "paper_rmse"]
    assert table.paper_rmse.to_dict() == {
        "baseline": 3.8751,
        "smoothing": 0.2323,
        "iterative": 0.2323,
    }
    assert (table.rmse < 1.15 * table.paper_rmse).all()
    assert len(list(Path("reproduction").glob("figure-*.png"))) == 5
    cli(f"{ONE_CELL} --seed 1")
    assert not set(pandas.read_csv("reproduction/tables.csv").rmse) & set(table.rmse)


@pytest.mark.slow
def test_retune_searches_again(cli, monkeypatch):
    small = {"HALFWIDTHS": [6.5], "INFLATIONS": [1.125], "SIGMAS": [0.1, 0.31]}
    for name, values in small.items():
        monkeypatch.setattr(search, name, values)
    monkeypatch.setattr(search, "_ANCHORS", {"halfwidth": [6.5], "inflation": [1.125]})
    cli(f"{ONE_CELL} --retune --seeds 1")
    rows = Path("reproduction/parameters.csv").read_text().splitlines()
    assert rows[1:] == ["8,2,20,baseline,6.5,1.125,0.0", "8,2,20,smoothing,6.5,1.125,0.31"]


@pytest.mark.parametrize("flags", ["--forcing 5", "--seeds 0", "--workers 0"])
def test_bad_input(cli, flags):
    assert flags.split()[0].strip("-") in cli(f"reproduce {flags}", 2)
