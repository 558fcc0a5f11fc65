"""`fastda.perturb` from one file to 40, beside plainly writing the same members."""

import os
import shutil
import statistics
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ocean
import xarray
from tables import table
from timing import one_thread, seconds

import fastda

_MEMBERS, _ROUNDS = 40, 3
_VALUES = 3_750_000  # 15 MB in single precision


def _ocean():
    return ocean.ocean(176, members=1).isel(member=0)


def _one_field():
    lat, lon = np.linspace(-90, 90, 1369), np.linspace(0, 360, 2738, endpoint=False)
    values = ocean.smooth(np.random.default_rng(0), len(lat), len(lon))
    return xarray.Dataset({"temp": (("lat", "lon"), values)}, {"lat": lat, "lon": lon})


def _mesh(levels=ocean.LEVELS):
    rng, count = np.random.default_rng(0), _VALUES // levels
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    order = np.lexsort([lon, lat.round()])  # as in a model, most neighbours are near in memory
    depth = "depth", np.geomspace(5, 5000, levels), {"units": "m", "positive": "down"}
    places = {"lat": ("node", lat[order].astype("f4")), "lon": ("node", lon[order].astype("f4"))}
    values = rng.standard_normal((levels, count), np.float32)
    return xarray.Dataset({"temp": (("depth", "node"), values)}, places | {"depth": depth})


def _terrain_following():
    state = _ocean().rename(depth="s")
    terms = "sigma: s eta: ssh depth: h"
    stated = {"standard_name": "ocean_sigma_coordinate", "formula_terms": terms}
    depths = 2000 + 1900 * np.tanh(ocean.smooth(np.random.default_rng(1), *state.ssh.shape))
    state = state.assign(h=(state.ssh.dims, depths, {"units": "m"}))
    return state.assign_coords(s=("s", np.linspace(-0.99, -0.01, ocean.LEVELS), stated))


class Case(NamedTuple):
    name: str
    state: object
    length: str | None
    vertical_length: str | None = None
    bounds: tuple | None = None


CASES = (
    Case("ocean at 1°", _ocean, "300 km", "100 m"),
    Case("ocean at 1°", _ocean, "300 km"),
    Case("ocean at 1°", _ocean, "5000 km", "100 m"),
    Case("ocean at 1°", _ocean, "100 km", "100 m"),
    Case("ocean at 1°", _ocean, "50 km", "100 m"),
    Case("ocean at 1°", _ocean, "10 km", "100 m"),
    Case("ocean at 1°", _ocean, None),
    Case("ocean at 1°, with bounds", _ocean, "300 km", "100 m", (-5, 5)),
    Case("terrain-following levels", _terrain_following, "300 km", "100 m"),
    Case("mesh of 30 levels", _mesh, "300 km", "100 m"),
    Case("mesh of 30 levels", _mesh, "5000 km", "100 m"),
    Case("one field at 0.13°", _one_field, "300 km"),
    Case("one field at 0.13°", _one_field, "40 km"),
    Case("one field at 0.13°", _one_field, "15 km"),
    Case("one field at 0.13°", _one_field, "3 km"),
    Case("mesh of one level", lambda: _mesh(1), "300 km"),
)


def _plainly(member, out):
    """With xarray, and then synced, as ours are."""
    out.mkdir()
    for k in range(_MEMBERS):
        member.to_netcdf(out / f"{k}.nc")
    for path in out.iterdir():
        with path.open("r+b") as stream:
            os.fsync(stream.fileno())


def _timed(function, out):
    shutil.rmtree(out, ignore_errors=True)
    os.sync()
    return seconds(function)


def _measure(folder, case, rounds):
    state, path, out = case.state(), folder / "state.nc", folder / "members"
    state.to_netcdf(path)
    std = {name: 0.5 for name in ("temp", "salt", "ssh") if name in state}
    given = std, case.length, case.vertical_length

    def ours(members=_MEMBERS):
        return fastda.perturb(path, members, *given, bounds=case.bounds, out=out)

    member = xarray.load_dataset(ours(2)[0])
    jobs = lambda: _plainly(member, out), ours
    times = [[_timed(job, out) for job in jobs] for _ in range(rounds)]
    plain, took = map(statistics.median, zip(*times))
    return [plain, took, took / plain]


def first_ensemble(folder, cases=CASES, rounds=_ROUNDS):
    """A first ensemble

    `fastda.perturb` from a netCDF 4 file with 15 MB of float32 state to 40 members' files, on one
    core. Beside it, xarray writes a member that is in memory 40 times. Both sync their files.
    """
    rows = []
    for case in cases:
        with tempfile.TemporaryDirectory() as scratch, one_thread():
            figures = _measure(Path(scratch), case, rounds)
        rows.append([case.name, case.length or "", case.vertical_length or "", *figures])
        print(rows[-1], file=sys.stderr, flush=True)
    headings = ["", "`length`", "`vertical_length`", "writing, s", "`perturb`, s", "ratio"]
    return f"{table(headings, rows)}\nThe worst ratio is {max(row[-1] for row in rows):.1f}."


if __name__ == "__main__":
    print(first_ensemble(None))
