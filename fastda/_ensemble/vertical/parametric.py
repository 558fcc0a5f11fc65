"""The eleven parametric vertical coordinates of CF's appendix D. An omitted term is zero."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray

# By their names in lower case, and in metres or pascals.
Terms: TypeAlias = Mapping[str, xarray.DataArray]


def _ocean_s(t: Terms) -> xarray.DataArray:
    s, a = t["s"], np.maximum(t["a"], 1e-9)  # with no stretching, its limit
    bend = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    stretching = (1 - t["b"]) * np.sinh(a * s) / np.sinh(a) + t["b"] * bend
    return t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * stretching


def _ocean_s_g1(t: Terms) -> xarray.DataArray:
    at_rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return at_rest + t["eta"] * (1 + at_rest / t["depth"])


def _ocean_s_g2(t: Terms) -> xarray.DataArray:
    share = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * share


def _counted(levels: xarray.DataArray) -> xarray.DataArray:
    return levels.copy(data=np.arange(1, levels.size + 1))


def _sigma_over_z(t: Terms) -> xarray.DataArray:
    """Before CF 1.9 both kinds of level had values everywhere, and `nsigma` told them apart."""
    sigma, fixed = t["sigma"], t["zlev"]
    is_sigma = fixed.isnull()
    if not is_sigma.any():
        number = _counted(fixed)
        from_the_top = number if fixed[-1] < fixed[0] else fixed.size + 1 - number
        is_sigma = sigma.notnull() & ((from_the_top <= t["nsigma"]) | sigma.isnull().any())
    following = t["eta"] + sigma * (np.minimum(t["depth_c"], t["depth"]) + t["eta"])
    return following.where(is_sigma, fixed)


def _double_sigma(t: Terms) -> xarray.DataArray:
    """CF calls the result a height, but with a positive `depth` it lies below the datum."""
    sigma, depth, gap = t["sigma"], t["depth"], t["z1"] - t["z2"]
    slope = 2 * t["a"] / gap.where(gap != 0, 1)
    interface = (t["z1"] + t["z2"]) / 2 + gap / 2 * np.tanh(slope * (depth - t["href"]))
    lower = interface + (sigma - 1) * (depth - interface)
    return -abs((sigma * interface).where(_counted(sigma) <= t["k_c"], lower))


class Parametric(NamedTuple):
    """A formula for a pressure in Pa, or for a height above the geoid in m.

    The `surface` terms add up to the altitude of the ground or of the sea's surface.
    """

    compute: Callable[[Terms], xarray.DataArray]
    unit: str
    needed: str
    optional: str
    surface: str = ""


HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
COORDINATES = {
    "atmosphere_ln_pressure_coordinate": Parametric(
        lambda t: t["p0"] * np.e ** -t["lev"], "Pa", "p0 lev", ""
    ),
    "atmosphere_sigma_coordinate": Parametric(
        lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]), "Pa", "sigma ps", "ptop"
    ),
    HYBRID: Parametric(
        lambda t: t["a"] * t["p0"] + t["ap"] + t["b"] * t["ps"], "Pa", "", "a p0 ap b ps"
    ),
    "atmosphere_hybrid_height_coordinate": Parametric(
        lambda t: t["a"] + t["b"] * t["orog"], "m", "a", "b orog", "orog"
    ),
    "atmosphere_sleve_coordinate": Parametric(
        lambda t: t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"],
        *("m", "a ztop", "b1 zsurf1 b2 zsurf2", "zsurf1 zsurf2"),
    ),
    "ocean_sigma_coordinate": Parametric(
        lambda t: t["eta"] + t["sigma"] * (t["depth"] + t["eta"]), "m", "sigma depth", "eta", "eta"
    ),
    "ocean_s_coordinate": Parametric(_ocean_s, "m", "s depth", "eta a b depth_c", "eta"),
    "ocean_s_coordinate_g1": Parametric(_ocean_s_g1, "m", "s c depth", "eta depth_c", "eta"),
    "ocean_s_coordinate_g2": Parametric(_ocean_s_g2, "m", "s c depth", "eta depth_c", "eta"),
    "ocean_sigma_z_coordinate": Parametric(
        _sigma_over_z, "m", "sigma depth depth_c zlev", "eta nsigma", "eta"
    ),
    "ocean_double_sigma_coordinate": Parametric(
        _double_sigma, "m", "sigma depth z1 z2 k_c", "a href"
    ),
}
# A coefficient without the term that it multiplies would be ignored, so that is an error.
PARTNERS = {HYBRID: {"a": "p0", "b": "ps"}, "atmosphere_hybrid_height_coordinate": {"b": "orog"}}
