"""Several networks on a grid as one."""

import itertools
from collections.abc import Sequence

import numpy as np

from fastda_kernels.jit import Array

from .._grid import Grid
from . import placement
from .network import Network, Stop

Observed = tuple[Network, Array]  # with the values


def joined(parts: Sequence[Observed], grid: Grid) -> Observed:
    """Join networks in the simplest form that holds all: indices, positions, or a function."""
    networks, values = [part[0] for part in parts], np.concatenate([part[1] for part in parts])
    each = [placement.flat_indices(network, grid) for network in networks]
    indirect = any(network.layout[1] for network in networks)
    indices: Array | None = None
    positions = variable = None
    if all(own is not None for own in each):
        indices = np.concatenate(each)  # type: ignore[arg-type]
    elif all(own is not None or n.positions is not None for own, n in zip(each, networks)):
        positions = np.concatenate([placement.positions_of(n, grid) for n in networks])
    if positions is not None and not indirect:
        variable = np.concatenate([variables_in(network, grid) for network in networks])

    def operator(members: Array) -> Array:
        rows = members.reshape(len(members), -1)
        return np.hstack([placement.read(network, grid, rows, own) for network, own in parts])

    places = indices, positions, variable
    layout = len(values), indirect, *(None if own is None else own.tobytes() for own in places)
    std = np.concatenate([network.std for network in networks])
    function = operator if indirect else None
    whole = Network(std, _correlation(networks), *places, function, None, layout)
    if any(own.names is not None for own in networks):
        none = (np.full((2, len(own.std)), "", object) for own in networks)
        whole.names = np.hstack([b if a.names is None else a.names for a, b in zip(networks, none)])
    return whole, values


def subset(part: Observed, kept: Array, grid: Grid) -> Observed:
    """The network and values of the `kept` observations alone. They must be of one time."""
    (network, values), rows = part, np.flatnonzero(kept)
    indices, positions, variable = (
        None if own is None else own[rows]
        for own in (network.indices, network.positions, network.variable)
    )
    indirect, operator, correlation = network.layout[1], network.operator, network.correlation
    if indices is None and positions is None and not indirect:
        indices = rows
    if callable(operator):
        wanted = np.where(kept, values, np.nan)

        def operator(members: Array) -> Array:
            return placement.call_operator(network.operator, members, wanted)[:, rows]

    elif operator is not None:
        operator = operator[rows]
    if correlation is not None:
        correlation = correlation[np.ix_(rows, rows)]
        correlation = None if np.count_nonzero(correlation) == len(rows) else correlation
    places = indices, positions, variable
    layout = len(rows), indirect, *(None if own is None else own.tobytes() for own in places)
    observed = None if network.observed is None else network.observed.take(rows, axis=1)
    own = Network(network.std[rows], correlation, *places, operator, observed, layout)
    own.names = None if network.names is None else network.names[:, rows]
    return own, values[rows]


def variables_in(network: Network, grid: Grid) -> Array:
    """The variable that each observation is of, however the places were given."""
    if (indices := placement.flat_indices(network, grid)) is not None:
        return indices // (grid.size // grid.variables)
    return placement.variables_of(network, grid)


def _correlation(networks: list[Network]) -> Array | None:
    if all(network.correlation is None for network in networks):
        return None
    from scipy.linalg import block_diag

    return block_diag(
        *(np.eye(len(n.std)) if n.correlation is None else n.correlation for n in networks)
    )


def windowed(timed: Sequence[tuple[int, Observed]], grid: Grid, steps: int) -> Observed:
    """Join at least one part, each at its own step, into a window of `steps` steps."""
    stops, parts, first = [], [], 0
    for step, group in itertools.groupby(sorted(timed, key=lambda own: own[0]), lambda own: own[0]):
        together = [own[1] for own in group]
        parts.append(together[0] if len(together) == 1 else joined(together, grid))
        stops.append(Stop(step, slice(first, first := first + len(parts[-1][1])), parts[-1][0]))
    network, values = joined(parts, grid)
    return network.over(stops, steps), values
