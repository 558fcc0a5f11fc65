"""Coordinates for the faces and edges that UGRID or SGRID leaves without any.

Each is put at the centre of its nodes. On the sphere, that is the mean of their unit vectors.
"""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._formats.missing import Attributes
from ..._geometry import units
from ..._geometry.interpolation import on_sphere

# The dimensions of some points; and for each point its nodes, with -1 for none.
_Part = tuple[tuple[Hashable, ...], Array]


def with_centres(dataset: xarray.Dataset, member: str) -> xarray.Dataset:
    used = [set(own.dims) for own in dataset.data_vars.values() if member in own.dims]
    for stated in [own.attrs for own in dataset.variables.values()]:
        names = [n for n in str(stated.get("node_coordinates", "")).split() if n in dataset]
        find = {"mesh_topology": _of_a_mesh, "grid_topology": _of_a_grid}.get(
            stated.get("cf_role", "")
        )
        if find is None or len(names) != 2:
            continue
        x, y = xarray.broadcast(*(dataset[name] for name in names))
        for part in ("face", "edge", "edge1", "edge2"):
            given = [n for n in str(stated.get(f"{part}_coordinates", "")).split() if n in dataset]
            for along, nodes in () if given else find(dataset, stated, part, x):
                if any(set(along) <= own for own in used):
                    dataset = dataset.assign_coords(_centres(x, y, along, nodes))
    return dataset


def _of_a_mesh(
    dataset: xarray.Dataset, stated: Attributes, part: str, x: xarray.DataArray
) -> Iterator[_Part]:
    if (links := dataset.get(stated.get(f"{part}_node_connectivity", ""))) is not None:
        along = stated.get(f"{part}_dimension", links.dims[0])
        nodes = np.nan_to_num(links.transpose(along, ...).values, nan=-1).astype(int)
        yield (along,), nodes - int(links.attrs.get("start_index", 0))


def _of_a_grid(
    dataset: xarray.Dataset, stated: Attributes, part: str, x: xarray.DataArray
) -> Iterator[_Part]:
    """The nodes of an SGRID's faces or edges. Padding cells take the outermost nodes."""
    pattern = r"(\w+): *(\w+) *\(padding: *(\w+)\)"
    pairs = re.findall(pattern, str(stated.get(f"{part}_dimensions", "")))
    if not pairs and part in ("edge1", "edge2"):
        faces = re.findall(pattern, str(stated.get("face_dimensions", "")))
        pairs = faces[1:2] if part == "edge1" else faces[:1]
    if not pairs or not all(own in dataset.sizes and node in x.dims for own, node, _ in pairs):
        return
    each = [xarray.Variable(x.dims, np.arange(x.size).reshape(x.shape))]
    for own, node, padding in pairs:
        first = np.arange(dataset.sizes[own]) - (padding in ("low", "both"))
        sides = (xarray.Variable(own, (first + n).clip(0, x.sizes[node] - 1)) for n in (0, 1))
        each = [one.isel({node: side}) for side in sides for one in each]
    yield each[0].dims, np.stack([one.values for one in each], axis=-1)


def _centres(
    x: xarray.DataArray, y: xarray.DataArray, along: tuple[Hashable, ...], nodes: Array
) -> dict[str, xarray.Variable]:
    if "north" in str(x.attrs.get("units")) or x.attrs.get("standard_name") == "latitude":
        x, y = y, x
    spherical = units.kind_of(x.attrs.get("units")) == "angle" or "lon" in str(x.name).lower()
    places = np.column_stack([y.values.ravel(), x.values.ravel()])
    if spherical:
        places = on_sphere(*places.T * units.to_degrees(x.attrs.get("units"), "east", str(x.name)))
    known, suffix = (nodes >= 0)[..., None], "_".join(map(str, along))
    mean = np.moveaxis((places[nodes.clip(0)] * known).sum(axis=-2) / known.sum(axis=-2), -1, 0)
    if not spherical:
        return {
            f"{axis}_{suffix}": xarray.Variable(along, values, own.attrs)
            for axis, own, values in zip("yx", (y, x), mean)
        }
    north = np.degrees(np.arctan2(mean[2], np.hypot(mean[0], mean[1])))
    east = np.degrees(np.arctan2(mean[1], mean[0]))
    return {
        f"lat_{suffix}": xarray.Variable(along, north, {"units": "degrees_north"}),
        f"lon_{suffix}": xarray.Variable(along, east, {"units": "degrees_east"}),
    }
