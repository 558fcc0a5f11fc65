"""Which level the maps show, and in what unit."""

import matplotlib.figure
import numpy as np
import pytest

import fastda
from oceans import rows, sloping


@pytest.fixture
def figures(monkeypatch):
    drawn = []
    monkeypatch.setattr(
        matplotlib.figure.Figure, "savefig", lambda own, *_, **__: drawn.append(own)
    )
    return drawn


@pytest.mark.parametrize(
    ("name", "levels", "stated", "shown"),
    [
        ("depth", [4000, 700, 5], {"units": "m", "positive": "down"}, "5"),
        ("z", [-4000, -7, -700], {"units": "m", "positive": "up"}, "-7"),
        ("plev", [250, 500, 925], {"units": "hPa"}, "925"),
        ("height", [9000, 3000, 20], {"units": "m"}, "20"),
    ],
)
def test_with_no_level_asked_for_it_is_the_surface(cli, figures, name, levels, stated, shown):
    forecast = sloping().expand_dims({name: np.array(levels, float)}, 1)
    forecast[name].attrs = stated
    table = rows(std=1, step=1, **{name: levels[1]})
    fastda.plot_analysis(forecast, forecast, "maps")
    forecast.to_netcdf("e.nc")
    fastda.analyze_files(fastda.LETKF(), "e.nc", table, "a.nc", maps="maps")
    fastda.assimilate(lambda own, steps: own, fastda.LETKF(), forecast, table, out="run")
    fastda.plot_run("run")
    titles = [title for own in figures if (title := own.get_suptitle())]
    assert len(titles) == 3 and all(f" {shown} " in title for title in titles)
    fastda.plot_analysis(forecast, forecast, "maps", level=0)
    assert f" {levels[0]} " in figures[-1].get_suptitle()


def test_the_influence_has_no_unit(cli, figures):
    forecast = sloping()
    forecast.f.attrs["units"] = "degC"
    new = fastda.LETKF().analyze(forecast, rows(), report=(report := {}), influence=True)
    fastda.plot_analysis(forecast, new, "maps", influence=report["influence"])
    bars = [axes.collections[0].colorbar for axes in figures[0].axes[:5]]
    assert [bar.ax.get_ylabel() for bar in bars] == ["degC", "degC", "degC", "", ""]
