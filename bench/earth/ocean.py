"""An eddying ocean: an unstable current of three layers in a channel, in cycles of three days.

The channel wraps around, and has a cape, a bay and an island. Its state is the layers' thickness h,
the currents u and v on their own faces, and the surface's height, which the thickness decides. An
altimeter's tracks, drifters and a few profiles observe it, at other places in each cycle.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pandas
import xarray

from .native import address, aligned, library

_LAYERS, _ROWS, _COLUMNS = 3, 40, 60  # as in layers.c, but for the columns that it repeats
_DX, _DT, _STEPS, _DAY = 20e3, 2160.0, 120, 86400
_THICKNESS = np.array([600.0, 500.0, 700.0])
_GRAVITY = np.array([0.008, 0.005, 0.004])  # reduced, at the bottom of each
_Y, _X = np.mgrid[:_ROWS, :_COLUMNS]
_WET = (
    (1 + 8 * np.exp(-(((_X - 14) / 5) ** 2)) < _Y - 0.5)
    & (_ROWS - 5 + 3 * np.exp(-(((_X - 30) / 8) ** 2)) > _Y + 0.5)
    & (np.hypot(_X - 44, _Y - 24) > 2.5)
)
_MASKS = np.array([_WET, _WET & np.roll(_WET, 1, axis=1), _WET & np.roll(_WET, 1, axis=0)])
_OPEN = _MASKS.repeat(_LAYERS, axis=0)
_REST = np.append(_THICKNESS, np.zeros(2 * _LAYERS))[:, None, None].astype(np.float32)
_WRAPPED = np.arange(-2, _COLUMNS + 2) % _COLUMNS


@functools.cache
def _tables():
    """The interfaces are drawn towards a slope, which drives the current."""
    north = _Y - _ROWS / 2 + 1.5
    coriolis = (9e-5 + 1e-11 * _DX * north) * _DX
    slope = np.multiply.outer([-420, 220, 200], np.sin(np.pi * north / 34))
    parts = (
        np.array([*_MASKS, coriolis, *_REST[:_LAYERS] + slope])[..., _WRAPPED],
        *(_GRAVITY, _THICKNESS, np.array([0, 0, 1]) / (150 * _DAY)),
        [_DT, _DX, 1.3e10 / _DX**4, 10 / _DX**2, 1 / (130 * _DAY)],
    )
    return aligned(np.concatenate([np.ravel(part) for part in parts]))


def three_days(states):
    """Of (members, fields, y, x): the layers of h, u and v, with NaN on land."""
    members = aligned(np.where(_OPEN, states, _REST)[..., _WRAPPED])
    for member in members:
        library("layers").advance(address(_tables()), _STEPS, address(member))
    return np.where(_OPEN, members[..., 2:-2], np.nan)


@dataclass(frozen=True)
class Ocean:
    """The counts are for each cycle. Nothing is observed east of `east`, in km."""

    members: int = 20
    tracks: int = 4
    drifters: int = 15
    profiles: int = 3
    east: float = 1200.0

    advance = staticmethod(three_days)
    periodic = "x", "xu"
    # Cycles to forget the start, between states that count as independent, and of a twin.
    spin_up, apart, cycles = 400, 20, 120
    halfwidths = (
        "50 km",
        "70 km",
        "100 km",
        "140 km",
        "200 km",
        "280 km",
        "400 km",
        "560 km",
        "800 km",
    )
    vertical_halfwidths = "500 m", "1000 m", "2000 m", None
    first_rungs = 3, 2, 3  # where a search starts: halfwidth, relaxation, vertical halfwidth

    def at_rest(self, count, rng):
        return np.where(_OPEN, rng.normal(_REST, 0.01, (count, *_OPEN.shape)), np.nan)

    def labelled(self, states):
        h, u, v = np.split(states, 3, axis=1)
        bottoms = (h - _REST[:_LAYERS].astype(h.dtype)).cumsum(axis=1)
        x, y = (_DX / 1e3 * (np.arange(count) + 0.5) for count in (_COLUMNS, _ROWS))
        axes = {"x": x, "y": y, "xu": x - x[0], "yv": y - y[0]}
        return xarray.Dataset(
            {
                "h": (("member", "depth", "y", "x"), h),
                "u": (("member", "depth", "y", "xu"), u),
                "v": (("member", "depth", "yv", "x"), v),
                "ssh": (
                    ("member", "y", "x"),
                    np.einsum("k,mkyx->myx", (_GRAVITY / 9.81).astype(h.dtype), bottoms),
                ),
            },
            {"depth": ("depth", _THICKNESS.cumsum() - _THICKNESS / 2, {"units": "m"})}
            | {name: (name, own, {"units": "km"}) for name, own in axes.items()},
        )

    def plain(self, dataset):
        return np.hstack([dataset[name].values for name in "huv"])

    def _along_tracks(self, rng):
        """A point every 30 km."""
        width, y = _COLUMNS * _DX / 1e3, np.arange(0, _ROWS * _DX / 1e3, 30)
        slopes = rng.choice([-0.4, 0.4], (self.tracks, 1))
        x = (width * rng.random((self.tracks, 1)) + slopes * y) % width
        return x.ravel(), np.tile(y, self.tracks)

    def tables(self, truths, rng):
        """One for each of the truths, which are the members of a Dataset."""
        from scipy.ndimage import map_coordinates

        tables, depths, step = [], truths.depth.values, _DX / 1e3
        fields = {name: truths[name].values for name in truths}
        for cycle in range(truths.sizes["member"]):
            drifters, profiles = (
                step * rng.uniform(0, [[_COLUMNS], [_ROWS]], (2, n))
                for n in (self.drifters, self.profiles)
            )
            kinds = [("ssh", None, self._along_tracks(rng), 0.02)]
            kinds += [(name, 0, drifters, 0.05) for name in "uv"]
            kinds += [("h", layer, profiles, 10.0) for layer in range(_LAYERS)]
            rows = []
            for name, layer, (x, y), std in kinds:
                field = fields[name][cycle] if layer is None else fields[name][cycle, layer]
                places = [y / step - 0.5 * (name != "v"), x / step - 0.5 * (name != "u")]
                true = map_coordinates(field, places, order=1, mode="grid-wrap")
                depth = 0.0 if layer is None else depths[layer]
                own = {"variable": name, "x": x, "y": y, "depth": depth, "std": std}
                rows.append(pandas.DataFrame(own | {"value": rng.normal(true, std)}))
            table = pandas.concat(rows).dropna()
            tables.append(table[table.x < self.east].reset_index(drop=True))
        return tables
