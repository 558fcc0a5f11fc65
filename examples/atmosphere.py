"""A global atmosphere, with nothing tuned. Needs pip install ".[atmosphere]", and some minutes.

The model is Dinosaur's dynamical core at T21 with eight levels, in Held and Suarez's climate. The
members start as unrelated states of that climate, and 250 stations send soundings every six hours.
"""

import argparse

import dinosaur
import jax
import numpy as np
import pandas
import xarray
from dinosaur import primitive_equations, spherical_harmonic, time_integration

import fastda

GRID = spherical_harmonic.Grid.T21()
LAYERS = dinosaur.sigma_coordinates.SigmaCoordinates.equidistant(8)
PHYSICS = primitive_equations.PrimitiveEquationsSpecs.from_si()
SPEED, PRESSURE, STEP = (
    float(PHYSICS.nondimensionalize(dinosaur.scales.units(one))) for one in ("m/s", "Pa", "45 min")
)
AT_REST = 288.0  # K


def one_step():
    space = dinosaur.coordinate_systems.CoordinateSystem(GRID, LAYERS)
    reference, flat = np.full(LAYERS.layers, AT_REST), np.zeros(GRID.modal_shape)
    dynamics = primitive_equations.PrimitiveEquationsSigma(reference, flat, space, PHYSICS)
    climate = dinosaur.held_suarez.HeldSuarezForcingSigma(space, PHYSICS, reference)
    step = time_integration.imex_rk_sil3(
        time_integration.compose_equations([dynamics, climate]), STEP
    )
    diffusion = time_integration.exponential_step_filter(GRID, STEP, 0.3, 3, 0.6)
    return time_integration.step_with_filters(step, [diffusion])


@jax.jit
def six_hours(u, v, t, ps):
    """Of one member: to spherical harmonics, eight steps, and back."""
    spin, divergence = spherical_harmonic.uv_nodal_to_vor_div_modal(GRID, SPEED * u, SPEED * v)
    heat, mass = (
        GRID.clip_wavenumbers(GRID.to_modal(field))
        for field in (t - AT_REST, jax.numpy.log(PRESSURE * ps)[None])
    )
    end = time_integration.repeated(one_step(), 8)(
        primitive_equations.State(spin, divergence, heat, mass)
    )
    winds = spherical_harmonic.vor_div_to_uv_nodal(GRID, end.vorticity, end.divergence)
    heat, mass = map(GRID.to_nodal, (end.temperature_variation, end.log_surface_pressure))
    return *(wind / SPEED for wind in winds), heat + AT_REST, jax.numpy.exp(mass[0]) / PRESSURE


def model(dataset, steps):
    """All that fastda needs to know of it: a Dataset of members in, and one out."""
    names = "u", "v", "t", "ps"
    for _ in range(steps):
        members = map(six_hours, *(dataset[name].values for name in names))
        dataset = dataset.copy(data=dict(zip(names, map(np.stack, zip(*members)))))
    return dataset


def at_rest(rng):
    """One member, with a little noise in the surface pressure for storms to grow from."""
    longitudes, sines = GRID.nodal_axes
    ps = xarray.DataArray(
        rng.normal(1e5, 100, (1, *GRID.nodal_shape)).astype("f4"),
        {"lon": np.degrees(longitudes), "lat": np.degrees(np.arcsin(sines))},
        ("member", "lon", "lat"),
    )
    calm = (0 * ps).expand_dims(lev=1000 * LAYERS.centers, axis=1)
    state = xarray.Dataset({"u": calm, "v": calm, "t": calm + AT_REST, "ps": ps})
    state.lev.attrs["units"] = "hPa"
    return state


def soundings(truth, stations, rng):
    """Wind and temperature at every second level, and the surface pressure."""
    seen = truth.isel(member=0, lev=slice(1, None, 2)).interp(stations)
    table = pandas.concat(
        seen[name].to_dataframe("value").reset_index().assign(variable=name, std=std)
        for name, std in {"u": 1.0, "v": 1.0, "t": 1.0, "ps": 100.0}.items()
    )
    return table.assign(value=rng.normal(table.value, table["std"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=20)
    parser.add_argument("--cycles", type=int, default=80, help="of six hours")
    parser.add_argument("--spin-up", type=int, default=500, help="cycles from rest")
    options, rng = parser.parse_args(), np.random.default_rng(0)

    state = model(at_rest(rng), options.spin_up)
    weeks = [state := model(state, 28) for _ in range(options.members + 1)]
    first = xarray.concat(weeks[:-1], "member")
    truths = [state := model(state, 1) for _ in range(options.cycles)]
    stations = {
        "lat": ("station", np.degrees(np.arcsin(rng.uniform(-0.98, 0.98, 250)))),
        "lon": ("station", rng.uniform(0, 350, 250)),
    }
    tables = [soundings(truth, stations, rng) for truth in truths]

    method = fastda.LETKF(
        halfwidth="auto", vertical_halfwidth="auto", inflation=fastda.AdaptiveInflation()
    )
    result = fastda.assimilate(model, method, first, tables, steps=1, progress=True)
    print(f"Chosen: halfwidth={result.halfwidth!r}, vertical_halfwidth={result.vertical_halfwidth}")
    for title, ensemble in (("climatology", first), ("the analysis", result.ensemble)):
        error = ensemble.u.mean("member") - state.u.isel(member=0)
        print(f"The eastward wind of {title}, in m/s: RMSE {float((error**2).mean()) ** 0.5:.2f}")


if __name__ == "__main__":
    main()
