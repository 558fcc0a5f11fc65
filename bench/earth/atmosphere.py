"""A global atmosphere: Held and Suarez's climate at T21, with soundings, in cycles of six hours.

The model is Dinosaur's, as examples/atmosphere.py sets it up. A search would take days with that,
so dry_core.c has the same equations in a compiled form, which test_earth.py holds against it.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pandas
import xarray

from .native import address, aligned, library

_M, _L, LEVELS = 22, 24, 8  # as in dry_core.c
_SIGMA = (np.arange(LEVELS) + 0.5) / LEVELS
_FILLED = np.minimum(np.arange(3 * LEVELS), 2 * LEVELS)  # ln ps stands in every lane
_SECOND = 2 * 7.292e-5  # in the model's units
_SPEED = 6.37122e6 * _SECOND
_DAY, _DT = 86400 * _SECOND, 2700 * _SECOND
_REFERENCE, _KAPPA = 288.0, 2 / 7
_GAS = 1004 * _KAPPA / _SPEED**2
_MU, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_COSINE = np.sqrt(1 - _MU**2).astype(np.float32)
_REVERSED = np.array([int(f"{i:06b}"[::-1], 2) for i in range(64)])
_MIRRORED = np.column_stack([np.arange(16, 32), np.arange(15, -1, -1)])
# Where in a (lon, lat) field each value of the model's grid is.
_ORDER = (32 * _REVERSED[:, None] + _MIRRORED[:, None]).ravel()


def _legendre():
    """The normalised functions at the northern latitudes, and their recurrence's coefficients."""
    m, degree = np.ogrid[:_M, :_L]
    epsilon = np.sqrt(np.maximum(degree**2 - m**2, 0) / np.abs(4.0 * degree**2 - 1))
    mu, functions = _MU[16:], np.zeros((_M, 16, _L))
    for m, own in enumerate(functions):
        own[:, m] = (
            functions[m - 1, :, m - 1] * np.sqrt((1 + 0.5 / m) * (1 - mu**2)) if m else 0.5**0.5
        )
        for n in range(m + 1, _M + 1):
            own[:, n] = (mu * own[:, n - 1] - epsilon[m, n - 1] * own[:, n - 2]) / epsilon[m, n]
    return functions, epsilon


def _gravity_waves(alpha):
    """For each total wavenumber, the linear terms among divergence, temperature and ln ps."""
    heights = np.diag(alpha) + np.triu(np.tile(alpha + np.append(0, alpha[:-1]), (LEVELS, 1)), 1)
    linear = np.zeros((_L, 2 * LEVELS + 1, 2 * LEVELS + 1))
    divergence, heat = slice(LEVELS), slice(LEVELS, -1)
    for degree, own in enumerate(linear):
        own[divergence, heat] = degree * (degree + 1) * _GAS * heights
        own[divergence, -1] = degree * (degree + 1) * _GAS * _REFERENCE
        own[heat, divergence], own[-1, divergence] = -_KAPPA * _REFERENCE * heights.T, -1 / LEVELS
    return linear


@functools.cache
def _tables():
    alpha = np.append(np.diff(np.log(_SIGMA)) / 2, -np.log(_SIGMA[-1]))
    linear, drag = _gravity_waves(alpha), np.maximum(_SIGMA - 0.7, 0) / 0.3 / _DAY
    inverses = [np.linalg.inv(np.eye(linear.shape[1]) - _DT / part * linear) for part in (6, 3, 4)]
    damping = np.exp(-_DT / 0.3 * (np.maximum(np.arange(_L) / _M - 0.6, 0) / 0.4) ** 6)
    (functions, epsilon), angles = _legendre(), np.arange(32) * np.pi / 32
    parts = (
        *(_SIGMA - 0.5 / LEVELS, _SIGMA + 0.5 / LEVELS, alpha, np.append(0, alpha[:-1])),
        *(_SIGMA**_KAPPA, np.log(_SIGMA), drag, (1 / 4 - 1 / 40) * drag),
        np.array([linear, *inverses])[:, :, _FILLED].swapaxes(2, 3),
        *(functions, _MU[16:], _WEIGHTS[16:], epsilon, damping, np.cos(angles), np.sin(angles)),
        [1 / 40 / _DAY, _DT, _GAS, _KAPPA, _REFERENCE],
    )
    return aligned(np.concatenate([np.ravel(part) for part in parts]))


def six_hours(states):
    """Of (members, fields, lon, lat): the levels of u, v and T, then the surface pressure."""
    fields = states.astype(np.float32)
    winds, heat = np.s_[:, : 2 * LEVELS], np.s_[:, 2 * LEVELS : -1]
    fields[winds] /= np.float32(_SPEED) * _COSINE
    fields[heat] -= _REFERENCE
    fields[:, -1] = np.log(fields[:, -1] / 1e5)
    layers = np.minimum(np.arange(4 * LEVELS), 3 * LEVELS).reshape(4, 1, LEVELS)
    places = layers * len(_ORDER) + _ORDER[:, None]
    for member in fields.reshape(len(fields), -1):
        grids = aligned(member[places])
        library("dry_core").advance(address(_tables()), 8, address(grids))
        member[places] = grids
    fields[winds] *= np.float32(_SPEED) / _COSINE
    fields[heat] += _REFERENCE
    fields[:, -1] = 1e5 * np.exp(fields[:, -1])
    return fields


@dataclass(frozen=True)
class Atmosphere:
    """Soundings are denser in the north, and there are none south of `south`.

    Each gives the `observed` fields at every second level from `highest` down; 0 is the top.
    """

    members: int = 20
    stations: int = 250
    south: float = -78.0
    observed: tuple[str, ...] = ("u", "v", "t", "ps")
    highest: int = 1

    advance = staticmethod(six_hours)
    periodic = None
    # Cycles to forget the start, between states that count as independent, and of a twin.
    spin_up, apart, cycles = 600, 28, 120
    halfwidths = "700 km", "1000 km", "1400 km", "2000 km", "2800 km", "4000 km", "5600 km"
    vertical_halfwidths = 0.25, 0.5, 1.0, 2.0, None
    first_rungs = 2, 2, 2  # where a search starts: halfwidth, relaxation, vertical halfwidth

    def at_rest(self, count, rng):
        states = np.zeros((count, 3 * LEVELS + 1, 64, 32))
        states[:, 2 * LEVELS : -1] = _REFERENCE
        states[:, -1] = rng.normal(1e5, 100, (count, 64, 32))
        return states

    def labelled(self, states):
        fields = zip("uvt", np.split(states[:, :-1], 3, axis=1))
        return xarray.Dataset(
            {name: (("member", "lev", "lon", "lat"), own) for name, own in fields}
            | {"ps": (("member", "lon", "lat"), states[:, -1])},
            {
                "lev": ("lev", 1000 * _SIGMA, {"units": "hPa"}),
                "lon": np.arange(64) * 360 / 64,
                "lat": np.degrees(np.arcsin(_MU)),
            },
        )

    def plain(self, dataset):
        return np.hstack([*(dataset[name].values for name in "uvt"), dataset.ps.values[:, None]])

    def tables(self, truths, rng):
        """One for each of the truths, which are the members of a Dataset."""
        lowest = np.sin(np.radians(self.south))
        sines = np.clip((1 - lowest) * rng.random(self.stations) ** 0.7 + lowest, lowest, 0.98)
        places = {"lat": np.degrees(np.arcsin(sines)), "lon": 350 * rng.random(self.stations)}
        seen = truths.interp({name: ("station", own) for name, own in places.items()})
        rows, values = [], []
        for name in self.observed:
            for level in [np.nan] if name == "ps" else truths.lev.values[self.highest :: 2]:
                std = 100.0 if name == "ps" else 1.0
                rows.append(pandas.DataFrame(places | {"variable": name, "lev": level, "std": std}))
                values.append(
                    rng.normal(seen.ps if name == "ps" else seen[name].sel(lev=level), std)
                )
        table = pandas.concat(rows, ignore_index=True)
        return [table.assign(value=own) for own in np.hstack(values)]
