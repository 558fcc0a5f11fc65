"""Small ensembles with the structure of real models' files."""

import numpy as np
import xarray

MEMBERS = 8
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def noise(*shape, seed=0):
    own = np.random.default_rng(seed).standard_normal((MEMBERS, *shape))
    return own - own.mean(axis=0)


def turned(rows, columns, angle=0.5):
    """Latitudes and longitudes near the equator, whose x is so far from the east."""
    places = 0.1 * np.exp(1j * angle) * (columns + 1j * rows[:, None])
    return places.imag, places.real


def roms():
    """Land is zeros. The current is 1 eastward, and it is 0.1 K colder for each metre down."""
    dataset, s = xarray.Dataset(), np.linspace(-0.9, -0.1, 5)
    y, x = np.arange(7.0), np.arange(8.0)
    for point, own in {"rho": (y, x), "u": (y, x[1:] - 0.5), "v": (y[1:] - 0.5, x)}.items():
        across, (lat, lon) = (f"eta_{point}", f"xi_{point}"), turned(*own)
        dataset[f"lat_{point}"], dataset[f"lon_{point}"] = (across, lat, NORTH), (across, lon, EAST)
        dataset[f"mask_{point}"] = across, np.ones(lat.shape) * (own[1] > 1)
    rho, zeta, h = ("eta_rho", "xi_rho"), noise(7, 8), 100 + 5 * x + 0 * y[:, None]
    z = zeta[:, None] + (zeta[:, None] + h) * s[:, None, None]
    return dataset.assign(
        temp=(("member", "s_rho", *rho), (20 + 0.1 * z) * dataset.mask_rho.values),
        zeta=(("member", *rho), zeta * dataset.mask_rho.values),
        u=(("member", "s_rho", "eta_u", "xi_u"), np.cos(0.5) + noise(5, 1, 1) * np.ones((7, 7))),
        v=(("member", "s_rho", "eta_v", "xi_v"), -np.sin(0.5) + noise(5, 1, 1) * np.ones((6, 8))),
        h=(rho, h),
        Cs_r=("s_rho", s),
        hc=0.0,
        Vtransform=2,
    ).assign_coords(s_rho=s)


def wrf():
    """T is its pressure in hPa, and W its height in metres. The wind is 1 northward."""
    dataset, y, x = xarray.Dataset(), np.arange(5.0), np.arange(6.0)
    staggered = {
        "": (("south_north", "west_east"), y, x),
        "_U": (("south_north", "west_east_stag"), y, np.arange(7) - 0.5),
        "_V": (("south_north_stag", "west_east"), np.arange(6) - 0.5, x),
    }
    for suffix, (across, *own) in staggered.items():
        for name, values, stated in zip(("XLAT", "XLONG"), turned(*own), (NORTH, EAST)):
            dataset[name + suffix] = ("Time", *across), values[None], stated
    mass = "Time", "bottom_top", *staggered[""][0]
    full = "Time", "bottom_top_stag", *staggered[""][0]
    base, change = (
        np.linspace(9e4, 3e4, 4)[:, None, None] + np.zeros((1, 1, 5, 6)),
        900 * noise(1, 4, 5, 6),
    )
    height, rise = (
        np.linspace(0, 8e3, 5)[:, None, None] + np.zeros((1, 1, 5, 6)),
        50 * noise(1, 5, 5, 6),
    )
    return dataset.assign(
        PB=(mass, base, {"units": "Pa"}),
        P=(("member", *mass), change, {"units": "Pa"}),
        T=(("member", *mass), (base + change) / 100),
        PHB=(full, 9.81 * height),
        PH=(("member", *full), 9.81 * rise),
        W=(("member", *full), height + rise),
        U=(
            ("member", *mass[:2], *staggered["_U"][0]),
            np.sin(0.5) + noise(1, 1, 1, 1) * np.ones((4, 5, 7)),
        ),
        V=(
            ("member", *mass[:2], *staggered["_V"][0]),
            np.cos(0.5) + noise(1, 1, 1, 1) * np.ones((4, 6, 6)),
        ),
        LANDMASK=(mass[2:], np.eye(5, 6), {"standard_name": "land_binary_mask"}),
    )


def cam(older=False):
    """T is its pressure in hPa, over high ground."""
    a, b = np.array([0.1, 0.15, 0.1, 0]), np.array([0, 0.15, 0.5, 0.99])
    stated = {"units": "hPa", "positive": "down"}
    if older:
        stated |= {"A_var": "hyam", "B_var": "hybm", "P0_var": "P0", "PS_var": "PS"}
    else:
        stated |= {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"}
        stated |= {"formula_terms": "a: hyam b: hybm p0: P0 ps: PS"}
    ps = 700 + 9 * noise(4, 5)
    fields = {
        "T": (
            ("member", "lev", "lat", "lon"),
            1e3 * a[:, None, None] + b[:, None, None] * ps[:, None],
        ),
        "PS": (("member", "lat", "lon"), ps, {"units": "hPa"}),
    }
    axes = {"lev": ("lev", 1e3 * (a + b), stated), "lat": np.arange(4.0), "lon": np.arange(5.0)}
    return xarray.Dataset(
        fields | {"hyam": ("lev", a), "hybm": ("lev", b), "P0": ((), 1e5, {"units": "Pa"})}, axes
    )


def fesom():
    """A state with no coordinates, whose fields are their longitudes; and its UGRID mesh."""
    from scipy.spatial import Delaunay

    lat, lon = (own.ravel() for own in turned(np.arange(-4.0, 5), np.arange(-4.0, 6), 0.1))
    faces = Delaunay(np.column_stack([lon, lat])).simplices
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat", "face_dimension": "elem"}
    mesh = xarray.Dataset(
        {
            "mesh": ((), 0, topology | {"face_node_connectivity": "face_nodes"}),
            "face_nodes": (("n3", "elem"), faces.T + 1, {"start_index": 1}),
            "lat": ("nod2", lat, NORTH),
            "lon": ("nod2", lon, EAST),
            "nlevels_nod2D": ("nod2", np.full(len(lat), 3)),
        }
    )
    fields = {
        "temp": (("member", "nz1", "nod2"), (lon + noise(3, 1)) * [[1], [1], [0]]),
        "w": (("member", "elem"), lon[faces].mean(axis=1) + noise(1)),
    }
    return xarray.Dataset(
        fields, {"nz1": ("nz1", [5.0, 20, 90], {"units": "m", "positive": "down"})}
    ), mesh


def nemo():
    """A restart file with land as zeros, whose current is 1 eastward; and its mesh_mask."""
    grid, y, x = xarray.Dataset(), np.arange(6.0), np.arange(7.0)
    for point, own in {"t": (y, x), "u": (y, x + 0.5), "v": (y + 0.5, x)}.items():
        for name, values in zip(("gphi", "glam"), turned(*own)):
            grid[name + point] = ("t", "y", "x"), values[None]
        grid[f"{point}mask"] = (
            ("t", "z", "y", "x"),
            np.tile(own[1] < 5.2, (1, 2, 6, 1)).astype("i1"),
        )
    dimensions, own = (
        ("member", "time_counter", "nav_lev", "y", "x"),
        {"t": 15, "u": np.cos(0.5), "v": -np.sin(0.5)},
    )
    fields = {
        f"{p}n": (dimensions, (mean + noise(1, 1, 1, 1)) * grid[f"{p}mask"].values)
        for p, mean in own.items()
    }
    fields |= {"nav_lat": grid.gphit.variable[0], "nav_lon": grid.glamt.variable[0]}
    return xarray.Dataset(fields, {"nav_lev": [5.0, 15]}), grid
