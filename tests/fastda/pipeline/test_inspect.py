"""`inspect` says what an analysis does."""

import json
import os
from pathlib import Path

import pytest

import fastda
from fastda._ensemble.stores.budget import Budget
from oceans import rows, sloping


@pytest.fixture
def problem(cli):
    forecast = sloping([5, 50], units="m").where(lambda d: d.lon < 15)
    forecast.f.attrs["units"] = "K"
    forecast = forecast.assign({"a<b>": forecast.lat * 2, "steps": ("member", range(8))})
    table = rows(lon=[12, 15, 30], depth=20, elevation=3, site="a", std=2, value=-250)
    forecast.to_netcdf("e.nc")
    table.rename(columns={"value": "value (degC)"}).to_csv("o.csv", index=False)
    return forecast


def test_what_it_says(problem):
    found = fastda.inspect(problem, "o.csv")
    assert found["members"]["count"] == 8
    assert found["state"]["f"]["land"] == pytest.approx(1 / 6)
    assert found["passing_through"] == {"a<b>": "the same in all members", "steps": "not floating"}
    assert found["coordinates"]["depth"]["role"] == "level of depth"
    assert found["coordinates"]["lon"]["wraps"] is False
    assert found["columns"]["value (degC)"]["converted"] == ["f from degC to K"]
    assert found["status"] == {"used": 1, "outside the domain": 1, "on land": 1}
    assert found["observations"]["f"]["forecast_bias"] == pytest.approx(20 - 23.15)
    assert ["elevation" in text for text in found["warnings"]] == [True]
    assert "16.7% land" in str(found) and len(str(found).splitlines()) < 30
    assert "&lt;b&gt;" in found._repr_html_()
    assert fastda.inspect(problem.chunk(lat=2), "o.csv") == found
    assert fastda.inspect(problem)["state"] == found["state"]


def test_the_command_takes_the_flags_of_an_analysis_and_writes_nothing(cli, problem, monkeypatch):
    line = "inspect --ensemble e.nc --observations o.csv --halfwidth 9km --analysis a.nc --maps m"
    wanted = json.loads(json.dumps(fastda.inspect(problem, "o.csv")))
    assert cli(f"{line} --json") == wanted
    monkeypatch.setattr(Budget, "holds_the_state", False)
    assert cli(f"{line} --json") == wanted
    assert sorted(os.listdir()) == ["e.nc", "o.csv"]
    assert "bounds names 'g'" in cli(f"{line} --bounds g=0:", 2)
    Path("c.toml").write_text('[assimilate]\nensemble = "e.nc"\nunits = { depth = "ft" }')
    assert cli("inspect --config c.toml --json")["coordinates"]["depth"]["unit"] == "ft"


def test_it_still_shows_a_table_that_is_all_outside(cli, problem):
    rows(lon=99, depth=5).to_csv("o.csv", index=False)
    assert "no observation can be used" in fastda.inspect("e.nc", "o.csv")["errors"][0]
    cli("inspect --ensemble e.nc --observations o.csv", 2)
