"""A member whose variables lie in several parts: the groups of a file, or a directory's files."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import xarray

from .missing import declares_missing
from .netcdf import is_netcdf
from .stores import groups_of, is_zarr


class Part(NamedTuple):
    file: str  # within the member's directory
    group: str | None

    @property
    def label(self) -> str:
        return re.sub(r"\W+", "_", f"{Path(self.file).stem} {self.group or ''}".strip())


class Place(NamedTuple):
    """Where a member's variable is stored. `name` and `dimensions` are as in the joined Dataset."""

    name: str
    dimensions: tuple[Hashable, ...]
    part: Part
    stored_name: str


def is_a_directory(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def parts_of(path: Path, with_groups: bool) -> Iterator[Part]:
    """A member's netCDF files and groups. A directory's other files are only copied."""
    files = sorted(filter(Path.is_file, path.rglob("*"))) if is_a_directory(path) else None
    if files is not None and not (files := list(filter(is_netcdf, files))):
        raise ValueError(f"{path} is neither netCDF nor Zarr, and holds no netCDF; see adapter=")
    for file in files or [path]:
        for group in groups_of(file) if with_groups else [None]:
            yield Part(str(file.relative_to(path)), group)


def places_in(parts: Mapping[Part, xarray.Dataset]) -> tuple[Place, ...]:
    """Name the parts' variables.

    Equal ones merge, and others of one name get their part's label.
    """
    first: dict[Hashable, xarray.Variable] = {}
    sizes: dict[Hashable, int] = {}
    versions, places = Counter[Hashable](), []
    for part, dataset in parts.items():
        other = {
            name
            for name, own in dataset.variables.items()
            if (one := first.setdefault(name, own)) is not own and not one.equals(own)
        }
        other |= {d for d, n in dataset.sizes.items() if sizes.setdefault(d, n) != n}
        other |= {name for name, own in dataset.variables.items() if other & set(own.dims)} - {
            name for name, own in dataset.variables.items() if first[name] is own
        }
        versions.update(other & set(dataset.data_vars))
        for name, own in dataset.variables.items():
            new, *dimensions = (f"{n}_{part.label}" if n in other else n for n in (name, *own.dims))
            places.append(Place(str(new), tuple(dimensions), part, str(name)))
    # Label the first of them too, so that an observation cannot match one by accident.
    return tuple(
        own._replace(name=f"{own.name}_{own.part.label}")
        if own.name in versions and own.part.label and len(own.dimensions) > 1
        else own
        for own in places
    )


def joined(parts: Mapping[Part, xarray.Dataset], places: tuple[Place, ...]) -> xarray.Dataset:
    variables: dict[str, xarray.Variable] = {}
    names = {(own.part, own.stored_name): own.name for own in places}
    coordinates = set()
    for name, dimensions, part, stored_name in places:
        if name in variables or (own := parts[part].variables.get(stored_name)) is None:
            continue
        declared = {key: one for key, one in parts[part].attrs.items() if declares_missing(key)}
        encoding = own.encoding.copy()
        if listed := encoding.get("coordinates"):
            encoding["coordinates"] = " ".join(names.get((part, n), n) for n in listed.split())
        if chunks := encoding.get("preferred_chunks"):
            encoding["preferred_chunks"] = dict(zip(dimensions, chunks.values()))
        variables[name] = xarray.Variable(dimensions, own._data, declared | own.attrs, encoding)
        coordinates |= {name} if stored_name in parts[part].coords else set()
    stated = {key: own for one in list(parts.values())[::-1] for key, own in one.attrs.items()}
    attributes = {key: own for key, own in stated.items() if not declares_missing(key)}
    return xarray.Dataset(variables, attrs=attributes).set_coords(coordinates)
