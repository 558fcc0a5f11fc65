"""Samples pairs of state values for the automatic half-widths, independently of the blocks."""

import functools

import numpy as np

from fastda_kernels.jit import Array

from .._geometry.mesh import Mesh, Pairs, Spacing
from .._geometry.trees import tree
from .grid.sites import Site
from .spec import StateSpec
from .variables import Variable

_ACROSS, _IN_COLUMNS = 4000, 2000  # pairs of each variable, before the dry ones are left out


class Sample:
    """`corners` has, for each variable, the first value of every pair and then the second."""

    def __init__(self, spec: StateSpec) -> None:
        self._spec, self._rules, self._extent = spec, spec.rules, 0.0
        rng, neighbours = np.random.default_rng(0), functools.cache(self._neighbours)
        self.corners, gaps, is_across = list[Array](), list[Array](), list[Array]()
        for own in spec.variables:
            assert own.site
            (columns, distances), split = neighbours(own.site), self._rules.splits(own)
            step = own.levels if split else 1  # with levels of their own, only the first counts
            layers = np.arange(len(distances)) % (own.layers // step) * step
            upwards = self._in_columns(own, rng) if split and self._rules.own_vertical else Pairs()
            self.corners.append(
                np.hstack([layers * own.site.count + columns, upwards.ends]).ravel()
            )
            gaps.append(np.append(distances, upwards.gaps))
            is_across.append(np.arange(len(gaps[-1])) < len(distances))
        self._labels = np.arange(len(gaps), dtype=np.int32).repeat(list(map(len, gaps)))
        self._gaps, self._is_across = np.concatenate(gaps), np.concatenate(is_across)

    def _neighbours(self, site: Site) -> Pairs:
        places = self._rules.metric.places(site.points)
        known = np.flatnonzero(np.isfinite(places).all(axis=1))
        if len(known) < 2:
            return Pairs()
        places = places[known]
        self._extent = max(self._extent, float(np.linalg.norm(np.ptp(places, axis=0))))
        some = np.sort(np.random.default_rng(0).permutation(len(known))[:_ACROSS])
        distances, found = tree(places, balanced=False).query(places[some], 2)
        return Pairs(known[np.array([some, found[:, 1]])], distances[:, 1])

    def _in_columns(self, own: Variable, rng: np.random.Generator) -> Pairs:
        assert own.site
        columns = rng.integers(own.site.count, size=_IN_COLUMNS)
        first = rng.integers(own.layers // own.levels, size=_IN_COLUMNS) * own.levels
        levels = rng.integers(own.levels, size=(2, _IN_COLUMNS))
        one, other = (self._rules.levels_at(own, side, columns) for side in levels)
        return Pairs((first + levels) * own.site.count + columns, abs(one - other))

    def as_a_mesh(self, values: list[Array], columns: int) -> tuple[Mesh, Array, float]:
        """The sample's mesh, its flat members, and the median distance between neighbours.

        `values` are (members, corners), with NaN where dry. `columns` counts the state's wet
        columns.
        """
        pairs = np.concatenate([own.reshape(len(own), 2, -1) for own in values], axis=2)
        good = np.isfinite(pairs[0]).all(axis=0) & (self._gaps > 0)
        flat, labels = pairs[:, :, good].reshape(len(pairs), -1), np.tile(self._labels[good], 2)
        ends, gaps = np.arange(len(labels)).reshape(2, -1), self._gaps[good]
        is_across = self._is_across[good]
        apart = gaps[is_across] if is_across.any() else self._gaps[self._is_across]
        unit = (float(np.median(apart)) if len(apart) else 0.0) or 1.0
        spacing = Spacing(
            max(self._rules.site.long_axes, 1),
            max(columns, 1),
            self._extent / unit + 1,
            Pairs(ends[:, is_across], gaps[is_across] / unit),
            Pairs(ends[:, ~is_across], gaps[~is_across]),
        )
        names = tuple(self._spec.names)
        labels = np.append(labels, np.int32(len(names)))  # so that it is never empty
        nowhere = np.zeros((3, len(labels)))
        mesh = Mesh(
            places=nowhere,
            periods=self._rules.metric.periods / unit,
            levels=nowhere[0],
            classes=0 * labels,
            labels=labels[None],
            names=names,
            parameters=(),
            spacing=spacing,
        )
        return mesh, np.pad(flat, [(0, 0), (0, 1)]), unit
