"""Formulas, thicknesses and datums. Each field equals its level's number."""

import numpy as np
import pandas
import pytest
import xarray

import fastda
from helpers import close

PLANE = {"lat": [40.0, 41, 42], "lon": [10.0, 11, 12]}
SPREAD = np.array([-0.25, 0, 0.25])[:, None, None, None]


def numbered(levels=(0, 1, 2), surfaces=None, **stated):
    values = SPREAD + np.arange(len(levels))[:, None, None] * np.ones((3, 3))
    fields = {name: (tuple(PLANE), np.full((3, 3), own)) for name, own in (surfaces or {}).items()}
    fields["f"] = ("member", "lev", *PLANE), values
    return xarray.Dataset(fields, PLANE | {"lev": ("lev", np.array(levels, float), stated)})


def seen(forecast, **columns):
    table = pandas.DataFrame(
        {"lat": 41, "lon": 11, "value": 1, "std": 1, "variable": "f"} | columns
    )
    fastda.LETKF(halfwidth="200 km").analyze(forecast, table, report=(report := {}))
    return report["feedback"]


S = [-0.75, -0.5, -0.25]
SEA = {"eta": 2.0, "depth": 100.0}
# The middle level's pressure or altitude, worked by hand from CF's appendix D.
FORMULAS = {
    "atmosphere_ln_pressure": ({"p0": 1e5, "lev": [0.5, 1, 2]}, 36787.944),
    "atmosphere_sigma": ({"sigma": [0.9, 0.5, 0.1], "ps": 9e4, "ptop": 1e4}, 5e4),
    "atmosphere_hybrid_sigma_pressure": (
        {"a": [0, 0.2, 0.1], "b": [1, 0.3, 0], "ps": 9e4, "p0": 1e5},
        47000,
    ),
    "atmosphere_hybrid_height": ({"a": [10, 500, 3000], "b": [1, 0.5, 0], "orog": 800.0}, 900),
    "atmosphere_sleve": (
        {"a": [0, 0.25, 1], "b1": [1, 0.5, 0], "b2": [1, 0.1, 0]}
        | {"ztop": 2e4, "zsurf1": 600.0, "zsurf2": 200.0},
        5320,
    ),
    "ocean_sigma": (SEA | {"sigma": S}, -49),
    # C = 0.75 sinh(-1) / sinh(2) - 0.125 = -0.368020, and z = 1 - 10 + 80 C.
    "ocean_s": (SEA | {"s": S, "a": 2.0, "b": 0.25, "depth_c": 20.0}, -38.44163),
    # S = -10 - 24, and z = S + 2 (1 - 0.34).
    "ocean_s_g1": (SEA | {"s": S, "C": [-0.7, -0.3, -0.1], "depth_c": 20.0}, -32.68),
    # S = -40 / 120, and z = 2 + 102 S.
    "ocean_s_g2": (SEA | {"s": S, "C": [-0.7, -0.3, -0.1], "depth_c": 20.0}, -32),
    "ocean_sigma_z": (
        SEA | {"sigma": [-0.1, -0.5, np.nan], "zlev": [np.nan, np.nan, -80], "depth_c": 30.0},
        -14,
    ),
    # f = 30 + 10 tanh(0.5) = 34.62117, and the level is at 0.8 f.
    "ocean_double_sigma": (
        {"sigma": [0.2, 0.8, 1.5], "depth": 100.0, "z1": 40.0, "z2": 20.0}
        | {"a": 0.1, "href": 50.0, "k_c": 2.0},
        -27.69694,
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_parametric_coordinate(name):
    terms, middle = FORMULAS[name]
    standard = f"{name}_coordinate".replace("_g1_coordinate", "_coordinate_g1")
    standard = standard.replace("_g2_coordinate", "_coordinate_g2")
    flat = {f"the_{n}": own for n, own in terms.items() if not isinstance(own, list)}
    listed = " ".join(f"{n}: the_{n}" for n in terms)
    forecast = numbered(surfaces=flat, standard_name=standard, formula_terms=listed)
    for n, own in terms.items():
        if isinstance(own, list):
            forecast[f"the_{n}"] = "lev", np.array(own, float)
    heading = "pressure (Pa)" if "ps" in terms or "p0" in terms else "altitude (m)"
    close(seen(forecast, **{heading: [middle]}).forecast_mean, [1], 1e-5)


def test_a_formula_that_lacks_a_term():
    stated = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: lev eta: eta"}
    with pytest.raises(ValueError, match=r"not complete.*depth"):
        seen(numbered(S, {"eta": 0.0}, **stated), depth=[5])


def test_a_depth_is_counted_from_the_surface_of_the_sea():
    terms = "sigma: lev eta: eta depth: h"
    stated = {"standard_name": "ocean_sigma_coordinate", "formula_terms": terms}
    forecast = numbered(S, {"eta": 2.0, "h": 6.0}, **stated)
    close(seen(forecast, depth=[4, 3]).forecast_mean, [1, 1.5])
    close(seen(forecast, depth=[2, 4], level_datum=["geoid", "surface"]).forecast_mean, [1, 1])


@pytest.mark.parametrize(
    ("ours", "heading", "level"),
    [("height", "altitude", 1600), ("altitude", "height_above_ground", -1400)],
)
def test_heights_meet_through_the_ground(ours, heading, level):
    forecast = numbered([10, 100, 300], standard_name=ours, units="m")
    with pytest.raises(ValueError, match=r"counted from the.*surface_altitude"):
        seen(forecast, **{heading: [level]})
    ground = {"standard_name": "surface_altitude", "units": "km"}
    forecast["ground"] = tuple(PLANE), np.full((3, 3), 1.5), ground
    close(seen(forecast, **{heading: [level]}).forecast_mean, [1])


@pytest.mark.parametrize("step", [1, -1])
def test_thicknesses_beat_nominal_depths(step):
    forecast = numbered([5, 15, 25], units="m", positive="down")
    layers = np.array([4.0, 8, 40])[:, None, None] * np.ones((3, 3))
    forecast["dz"] = ("lev", *PLANE), layers, {"standard_name": "cell_thickness", "units": "m"}
    forecast = forecast.isel(lev=slice(None, None, step))
    close(seen(forecast, depth=[8, 20]).forecast_mean, [1, 1.5])
    close(seen(forecast, lev=[15]).forecast_mean, [1])


@pytest.mark.parametrize(("levels", "top"), [([5, 50, 90], 0), ([90, 50, 5], 2)])
def test_a_surface_row_belongs_to_the_top_layer(levels, top):
    forecast = numbered(levels, units="m", positive="down")
    found = seen(forecast, depth=[np.nan, np.nan, 50], level_datum=["surface", "", ""])
    assert found.status.tolist() == ["used", "no level", "used"]
    close(found.forecast_mean[[0, 2]], [top, 1])
    close(seen(forecast, standard_name=["sea_surface_temperature"]).forecast_mean, [top])


@pytest.mark.parametrize(("unit", "top"), [("dbar", 0), ("decibar", 0), ("db", 0), ("hPa", 2)])
def test_the_surface_of_pressure_levels_is_the_seas_for_any_spelling_of_decibars(unit, top):
    forecast = numbered([5, 50, 900], units=unit)
    close(seen(forecast, level_datum=["surface"]).forecast_mean, [top])


@pytest.mark.parametrize("as_a_scalar", [False, True])
def test_one_level_takes_only_the_rows_near_it(as_a_scalar):
    forecast = numbered([500], units="hPa", standard_name="air_pressure")
    forecast = forecast.isel(lev=0) if as_a_scalar else forecast
    found = seen(forecast, **{"pressure (Pa)": [50500, 85000]})
    assert found.status.tolist() == ["used", "outside the domain"]


def test_one_level_takes_the_rows_within_its_bounds():
    forecast = numbered([100], units="m", positive="down", bounds="ends")
    forecast["ends"] = ("lev", "two"), [[0.0, 200]]
    assert (seen(forecast, depth=[3, 190, 210]).status == "used").tolist() == [True, True, False]


def test_a_field_near_the_ground_takes_stations_at_any_altitude():
    forecast = numbered([2], units="m", standard_name="height").isel(lev=0)
    assert (seen(forecast, height_above_ground=[2, 900]).status == "used").tolist() == [True, False]
    assert seen(forecast, altitude=[900]).status[0] == "used"
    with pytest.warns(UserWarning, match="taken for those of stations"):
        assert seen(forecast, height=[900]).status[0] == "used"


def test_bare_axes_keep_x_beside_a_vertical_halfwidth():
    values = np.random.default_rng(0).standard_normal((6, 3, 5, 12))
    state = xarray.DataArray(values, dims=("member", "z", "y", "x"))
    table = pandas.DataFrame({"z": [1], "y": 2, "x": 7, "value": 3.0, "std": 1.0})
    report, method = {}, fastda.LETKF(halfwidth=1, vertical_halfwidth="1 level")
    changed = (method.analyze(state, table, report=report) != state).any(["member", "z", "y"])
    assert report["feedback"].forecast_mean[0] == pytest.approx(values[:, 1, 2, 7].mean())
    assert np.flatnonzero(changed).tolist() == [6, 7, 8]
