"""Drawing the model's noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._errors import note_origin
from .._geometry import placement
from .._geometry.blurring import blurring
from .._geometry.mesh import Geometry, Mesh, labels_of
from .._grid import members_first


class Noise(NamedTuple):
    """Model noise. ``draw(states, steps, rng)`` gives it for a forecast from these flat states."""

    draw: Callable[[Array, int, np.random.Generator], Array]
    variances: Array | None  # in one step, as (layers, points), if they are known


def checked_std(noise: object, grid: Geometry) -> Array | None:
    """The standard deviation of the model noise as (variables, points), or None."""
    std = _checks.finite(
        "model_noise", _checks.doubles("model_noise", 0 if noise is None else noise)
    )
    if (std < 0).any():
        raise ValueError(f"model_noise must not be negative, got {std.min()}")
    try:
        if isinstance(grid, Mesh):  # one for each name
            return (
                np.append(np.broadcast_to(std, len(grid.names)), 0)[grid.labels]
                if std.any()
                else None
            )
        return np.broadcast_to(std, grid.shape).reshape(grid.variables, -1) if std.any() else None
    except ValueError:
        raise ValueError(f"model_noise must broadcast to {grid.shape}, got {std.shape}") from None


def from_std(std: Array, length: float | None, grid: Geometry) -> Noise:
    labels, count = labels_of(grid)
    matrix = None if length is None else blurring(*_places(grid), length)
    own = np.minimum(labels, count - 1), np.arange(labels.shape[1])
    parameters = grid.parameters if isinstance(grid, Mesh) else ()
    copies, deviations = [np.flatnonzero(labels == label) for label in parameters], std.ravel()

    def draw(states: Array, steps: int, rng: np.random.Generator) -> Array:
        if matrix is None:
            values = rng.standard_normal(states.shape)
        else:
            fields = (matrix @ rng.standard_normal((matrix.shape[1], count)) for _ in states)
            values = np.array([field.T[own].ravel() for field in fields])
        values *= deviations * math.sqrt(steps)
        for columns in copies:
            values[:, columns] = values[:, columns[:1]]
        return values

    return Noise(draw, np.square(std))


def _places(grid: Geometry) -> tuple[Array, Array]:
    if isinstance(grid, Mesh):
        return grid.places, grid.periods
    points = placement.points_of(np.arange(grid.size // grid.variables), grid)
    return points.T.astype(float), np.where(grid.periodic, grid.points, np.inf)


def from_factor(factor: Array, grid: Geometry) -> Noise:
    if len(factor) != grid.size:
        raise ValueError(
            f"model_noise must have a row for each of {grid.size} values, got {len(factor)}"
        )

    def draw(states: Array, steps: int, rng: np.random.Generator) -> Array:
        return math.sqrt(steps) * rng.standard_normal((len(states), factor.shape[1])) @ factor.T

    return Noise(draw, np.square(factor).sum(axis=1).reshape(grid.variables, -1))


def from_sampler(sampler: Callable[..., object], grid: Geometry) -> Noise:
    def draw(states: Array, steps: int, rng: np.random.Generator) -> Array:
        shape, name = (len(states), *grid.shape), "the result of model_noise"
        if not steps:
            return np.zeros(states.shape)
        try:
            returned = sampler(states.reshape(shape).copy(), steps, rng)
        except Exception as error:
            note_origin(error, "model_noise, a function (ensemble, steps, rng)")
            raise
        values = _checks.doubles(name, members_first(returned))
        if values.shape not in (shape, states.shape):
            raise ValueError(f"{name} must have shape {shape}, got {values.shape}")
        return _checks.finite(name, values.reshape(states.shape))

    return Noise(draw, None)
