"""Vector components along a grid's axes, and the directions of those axes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._geometry.interpolation import on_sphere
from .. import model_facts
from ..layout import option
from .coordinates import Coordinates
from .sites import Site

_ALONG_X = re.compile(r"(?<![a-z])x(?=_(wind|velocity|stress))|(?<=grid_)eastward")
_X_NAMES, _Y_NAMES = r"(r?lon|x|i$|ni|nlon|west_east).*", r"(r?lat|y|j$|nj|nlat|eta|south_north).*"


class Vector(NamedTuple):
    """The names of a vector's components. One is None if the Dataset lacks it."""

    x: str | None
    y: str | None


def vectors_in(dataset: xarray.Dataset, given: Sequence[str] | None) -> list[Vector]:
    """The Dataset's grid-relative vectors: those `given` as "u:v", or else those detected."""
    names = set(map(str, dataset.data_vars))
    if given is not None:
        for pair in (
            own for own in given if own.count(":") != 1 or not set(own.split(":")) <= names
        ):
            raise ValueError(
                f"{option('vectors')} must be pairs of variables such as 'u:v', got {pair!r}"
            )
        return [Vector(*own.split(":")) for own in given]
    standard = {name: str(dataset[name].attrs.get("standard_name", "")) for name in sorted(names)}
    found = []
    for name, own in standard.items():
        if _ALONG_X.search(own):
            other = _ALONG_X.sub(lambda way: "y" if way[0] == "x" else "northward", own)
            partners = [n for n, theirs in standard.items() if theirs == other]
            partners = [n for n in partners if n == _partner(name)] or partners
            found.append(Vector(name, partners[0] if len(partners) == 1 else None))
        elif dataset[name].attrs.get("GRIB_uvRelativeToGrid") == 1 and re.fullmatch(r"u\d*", name):
            found.append(Vector(name, _partner(name) if _partner(name) in names else None))
    paired = {name for own in found for name in own}
    found += [
        Vector(None, name)
        for name, own in standard.items()
        if re.search(r"(?<![a-z])y_(wind|velocity|stress)|grid_northward", own)
        and name not in paired
    ]
    for sign, pairs in model_facts.VECTORS.items():
        for both in pairs if sign in dataset.variables or sign in dataset.sizes else ():
            true = any(re.search("eastward|northward", standard.get(name, "")) for name in both)
            if set(both) & names and not set(both) & paired and not true:
                found.append(Vector(*(name if name in names else None for name in both)))
    return found


def _partner(name: str) -> str:
    return name.translate(str.maketrans("uUxX", "vVyY"))


def is_normal_to_edges(dataset: xarray.Dataset, name: str) -> bool:
    each, own = model_facts.NORMAL_TO_EDGES.items(), dataset[name]
    return any(name in names and (sign in own.dims or sign in own.coords) for sign, names in each)


def direction(coordinates: Coordinates, site: Site, axis: str) -> Array | None:
    """The unit vector of the grid's "x" or "y" at each point, as east + i north; or None."""
    if (stated := _stated(coordinates, site)) is not None:
        return stated * (1j if axis == "y" else 1)
    if len(site.shape) != 2:
        return None
    dataset, names = coordinates.roles.dataset, [d.lower() for d in site.dimensions]
    x = 0 if re.fullmatch(_X_NAMES, names[0]) or re.fullmatch(_Y_NAMES, names[1]) else 1
    lat, lon = site.points.T
    places, east = on_sphere(lat, lon), on_sphere(0 * lat, lon + 90)
    plane, steps = east + 1j * np.cross(places, east), []
    for along in (x, 1 - x):
        step = np.reshape(np.gradient(places.reshape(*site.shape, 3), axis=along), (-1, 3))
        counted = dataset[site.dimensions[along]].values
        steps.append((step * plane).sum(axis=1) * np.sign(counted[-1] - counted[0]))
    # Across a fold the steps in y turn back, so y is taken at a right angle to x.
    side = np.sign(np.nanmedian((steps[1] * steps[0].conj()).imag))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(steps[0] / abs(steps[0])) * (1j * side if axis == "y" else 1)


def _stated(coordinates: Coordinates, site: Site) -> Array | None:
    """The direction of the grid's x from the model's own angle variables, if it has any."""
    dataset = coordinates.roles.dataset
    for sign, names in model_facts.ANGLES.items():
        if (sign in dataset.variables or sign in dataset.sizes) and set(names) <= set(
            dataset.variables
        ):
            theirs, pairs = coordinates.between(names[0], site)
            parts = [coordinates.values(name, list(theirs.dimensions)) for name in names]
            unit = np.pi / 180 if "deg" in coordinates.roles.unit(names[0]) else 1
            turn = np.exp(1j * unit * parts[0]) if len(parts) == 1 else parts[0] + 1j * parts[1]
            turn = np.nan_to_num(turn if pairs is None else turn[pairs].sum(axis=0))
            return turn / np.where(turn, abs(turn), 1)
    return None
