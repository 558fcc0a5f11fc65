"""Where a network's observations fall on a grid, and their observation operator."""

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np

from fastda_kernels.jit import Array

from .._grid import MEMBERS_FIRST, Grid
from .mesh import Geometry
from .network import Network, checked_predictions

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ORDER = f"An ensemble has a row for each member; {MEMBERS_FIRST}"


def flat_indices(network: Network, grid: Grid) -> Array | None:
    """The observed variables of the flattened state, if the observations are that simple."""
    count, indirect = network.layout[:2]
    indices = network.indices
    if indices is None:
        if indirect or network.positions is not None:
            return None
        if count != grid.size:
            raise ValueError(
                f"values must cover all {grid.size} variables, got {count}; "
                f"say which are observed with indices, positions or an operator. {_ORDER}"
            )
        return np.arange(count)
    if indices.ndim == 1:
        if indices.max() >= grid.size:
            raise ValueError(
                f"indices must be below the size, {grid.size}; got {indices.max()}. {_ORDER}"
            )
        return indices
    if indices.shape[1] != len(grid.shape):
        raise ValueError(
            f"indices must have a column for each of {grid.shape}, got {indices.shape}"
        )
    if (outside := (indices >= grid.shape).any(axis=1)).any():
        raise ValueError(f"indices must lie within {grid.shape}, got {indices[outside][0]}")
    return np.ravel_multi_index(tuple(indices.T), grid.shape)


def within(positions: Array, last: float) -> Array:
    """Whether each position is from 0 to `last`, allowing for single-precision round-off."""
    slack = 2e-7 * max(last, 5)
    return (positions >= -slack) & (positions <= last + slack)


def coordinates(network: Network, grid: Grid) -> Array:
    """The given positions as (3, count), wrapped into the grid, with unused axes first."""
    if network.positions is None:
        raise ValueError(
            "localization needs to know where the observations are: give them positions, "
            "or set halfwidth=None"
        )
    given = network.positions.reshape(len(network.positions), -1).T
    if len(given) != len(grid.points):
        raise ValueError(
            f"positions must have a column for each of {len(grid.points)} axes, "
            f"got shape {network.positions.shape}"
        )
    places = np.zeros((3, given.shape[1]))
    for axis, (length, wraps) in enumerate(zip(grid.points, grid.periodic)):
        along = given[axis]
        if wraps:
            along = along % length % length  # twice: a tiny negative number rounds up to length
        elif (outside := ~within(along, length - 1)).any():
            raise ValueError(
                f"positions must lie between 0 and {length - 1} on bounded axis {axis}, "
                f"got {along[outside][0]}"
            )
        places[axis - len(given)] = along if wraps else np.clip(along, 0, length - 1)
    return places


def variables_of(network: Network, grid: Grid) -> Array:
    """The variable that is observed at each of the positions."""
    variable = network.variable
    if variable is None:
        if grid.variables > 1:
            raise ValueError(
                f"the grid has {grid.variables} variables: say which is observed, with variable="
            )
        variable = np.zeros(network.layout[0], np.int64)
    elif (outside := (variable < 0) | (variable >= grid.variables)).any():
        raise ValueError(
            f"variable must be between 0 and {grid.variables - 1}, got {variable[outside][0]}"
        )
    return variable


def interpolation(network: Network, grid: Grid) -> "csr_array":
    """The sparse matrix that interpolates a flat state linearly along each axis."""
    from scipy.sparse import csr_array

    places = coordinates(network, grid)[-len(grid.points) :]
    count = places.shape[1]
    variable = variables_of(network, grid)
    below = places.astype(np.int64)
    fraction = places - below
    columns, weights = [], []
    for corner in itertools.product((0, 1), repeat=len(places)):
        above = np.array(corner)[:, None]
        # On a bounded axis only the last point wraps, and its neighbour has no weight.
        point = np.ravel_multi_index(tuple(below + above), grid.points, mode="wrap")
        columns.append(variable * math.prod(grid.points) + point)
        weights.append(np.where(above, fraction, 1 - fraction).prod(axis=0))
    starts = np.arange(count + 1) * len(columns)
    entries = np.transpose(weights).ravel(), np.transpose(columns).ravel(), starts
    return csr_array(entries, shape=(count, grid.size))


def in_three_axes(network: Network, grid: Grid) -> Array:
    """As `coordinates`, however the places were given."""
    indices = flat_indices(network, grid)
    if indices is None:
        return coordinates(network, grid)
    places = np.zeros((3, len(indices)))
    if len(grid.shape) == 1:
        places[2] = indices
    else:
        places[-len(grid.points) :] = points_of(indices, grid).T
    return places


def positions_of(network: Network, grid: Grid) -> Array:
    """Where the observations are, as (count, axes), however they were given."""
    return in_three_axes(network, grid)[-len(grid.points) :].T


def points_of(indices: Array, grid: Grid) -> Array:
    """The grid points of these variables of a flat state, as (count, axes)."""
    return np.transpose(np.unravel_index(indices % math.prod(grid.points), grid.points))


def distances(one: Array, other: Array, grid: Grid) -> Array:
    """The distances between all pairs of two lists of positions, the short way round."""
    gaps = np.abs(one[:, None] - other[None])
    gaps = np.where(grid.periodic, np.minimum(gaps, np.subtract(grid.points, gaps)), gaps)
    return np.sqrt((gaps * gaps).sum(axis=-1))


def compressed(operator: "Array | csr_array", size: int) -> "tuple[Array | csr_array, Array]":
    """The operator without the columns that a sparse one never reads, and the columns kept."""
    if operator.shape[1] != size:
        raise ValueError(
            f"operator must have a column for each of {size} variables, got shape "
            f"{operator.shape}. {_ORDER}"
        )
    if isinstance(operator, np.ndarray):
        return operator, np.arange(size)
    read, columns = np.unique(operator.indices, return_inverse=True)
    return type(operator)(
        (operator.data, columns, operator.indptr), (operator.shape[0], len(read))
    ), read


def call_operator(operator: Callable[[Array], object], members: Array, values: Array) -> Array:
    return checked_predictions("the operator's result", operator(members), len(members), values)


def predict(network: Network, grid: Geometry, members: Array, values: Array) -> Array:
    """Apply the observation operator to a flat ensemble, with a window's offsets."""
    predicted = read(network, grid, members, values)
    if network.window is None:
        return predicted
    if len(members) != len(network.window.offsets):
        raise ValueError(
            "observations from within an assimilation window can only be compared with the whole "
            f"ensemble of {len(network.window.offsets)} members; got {len(members)}"
        )
    return predicted + network.window.offsets


def observed_by(network: Network, grid: Grid, members: Array, values: Array) -> Array:
    """As `read`, but it may return the network's own array, and a function gets a copy."""
    if network.observed is not None and len(network.observed) == len(members):
        return network.observed
    is_a_function = callable(network.operator)
    return read(
        network, grid, np.array(members, float, order="C") if is_a_function else members, values
    )


def read(network: Network, grid: Geometry, members: Array, values: Array) -> Array:
    """As `predict`, but as if all the observations were at the members' own time."""
    if network.observed is not None:
        return checked_predictions("observed", network.observed, len(members), values)
    if callable(network.operator):
        return call_operator(network.operator, members.reshape(-1, *grid.shape), values)
    grid = cast(Grid, grid)  # on a mesh, a network always has its operator
    if (indices := flat_indices(network, grid)) is not None:
        picked = (
            members.take(indices, axis=1) if members.flags.c_contiguous else members[:, indices]
        )
        return picked.astype(float, order="C")
    matrix = interpolation(network, grid) if network.operator is None else network.operator
    matrix, columns = compressed(matrix, grid.size)
    needed = members if len(columns) == grid.size else members[:, columns]
    return np.ascontiguousarray((matrix @ needed.T).T)
