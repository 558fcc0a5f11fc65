"""Quality control and bias correction before an analysis, and updating their estimates after it."""

from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from ..._analysis.config import FilterConfig
from ..._analysis.context import Memory
from ..._errors import warn
from ..stations import are_of_types
from ..verification.rows import Rows
from . import biases, buddies, errors
from .departures import Departures, neighbours, numbered
from .learnt import MEMBERS_KEPT, LearntOfObservations


class Screened(NamedTuple):
    """Each observation's bias to subtract, its error to use, and whether it is a gross error."""

    bias: Array
    std: Array
    rejected: Array


class Screening:
    """Screens successive analyses, and reuses the neighbours while the stations stay the same."""

    def __init__(self, config: FilterConfig) -> None:
        self._config, self._known = config, (b"", np.empty(0))

    def before(
        self,
        rows: Rows,
        places: tuple[Array, Array],
        observed: tuple[Array, Array | None],
        memory: Memory,
    ) -> Screened:
        """`places` are the rows' points and their periods, as in `Departures`.

        `observed` are the background's members and any static ones, each (members, rows). A row
        that has NaN there or as its value is left as it is.
        """
        config, count = self._config, len(rows.values)
        found = Screened(np.zeros(count), np.array(rows.std), np.zeros(count, bool))
        self._valid = valid = np.flatnonzero(~np.isnan(rows.values + observed[0][0]))
        if not len(valid):
            return found
        self._own = own = self._departures(rows.subset(valid), places, observed, valid)
        self._bias, self._error = np.zeros(len(valid)), own.rows.std**2
        self._rejected, past = np.zeros(len(valid), bool), np.zeros(2)
        if config.learns_of_observations:
            past = self._recall(LearntOfObservations(memory))
        if config.obs_errors:
            self._settle_the_errors(past)
        if config.buddy_check:
            self._rejected = buddies.rejected(own, own.innovation - self._bias, self._error, past)
        if config.obs_errors:
            self._pairs = errors.of_neighbours(self._learnt, self._sample(self._rejected))
            found.std[valid] = np.sqrt(self._error)
        own.root = own.root[:, :MEMBERS_KEPT].copy()  # memory is tightest during the update
        found.bias[valid], found.rejected[valid] = self._bias, self._rejected
        return found

    def _recall(self, learnt: LearntOfObservations) -> Array:
        """Look up the biases. Returns each row's group's counts so far: rejected, and all."""
        self._learnt, self._groups = learnt, learnt.groups_of(self._own.rows)
        self._stations = learnt.stations_of(self._own.rows, self._groups)
        self._offset = learnt.groups["bias"][self._groups] + learnt.stations["bias"][self._stations]
        self._bias = self._offset * bool(self._config.obs_bias)
        return np.array([learnt.groups[name][self._groups] for name in ("rejected", "rows")])

    def _sample(self, rejected: Array) -> errors.Sample:
        own = self._own
        return errors.Sample(
            own, self._groups, own.innovation - self._bias, own.rows.std**2, ~rejected
        )

    def _settle_the_errors(self, past: Array) -> None:
        learnt, sample = self._learnt, self._sample(self._rejected)
        if not learnt.groups["analyses"][self._groups].all():
            errors.settle_the_new(learnt, sample)
            if self._config.buddy_check:  # gross errors must not enter a first estimate
                least = sample.stated * learnt.groups["factor"][self._groups].clip(max=1)
                gross = buddies.rejected(self._own, sample.innovation, least, past)
                errors.settle_the_new(learnt, self._sample(gross))
        self._error = sample.stated * learnt.groups["factor"][self._groups]

    def _departures(
        self,
        rows: Rows,
        places: tuple[Array, Array],
        observed: tuple[Array, Array | None],
        valid: Array,
    ) -> Departures:
        roots, means = [], []
        for members, weight in zip(observed, (1, self._config.weight_of_static)):
            if members is not None:
                root = members.T[valid]
                means.append(root.mean(axis=1))
                root -= means[-1][:, None]
                root *= np.sqrt(weight / max(len(members) - 1, 1))
                roots.append(root)
        root, points = roots[0] if len(roots) == 1 else np.hstack(roots), places[0][valid]
        field = numbered([(own.variable, own.level) for own in rows.groups])[rows.group]
        if (key := points.tobytes() + field.tobytes() + rows.stations.tobytes()) != self._known[0]:
            self._known = key, neighbours(points, places[1], field, rows.stations)
        return Departures(
            rows=rows,
            points=points,
            periods=places[1],
            innovation=rows.values - means[0],
            root=root,
            variance=np.einsum("ik,ik->i", root, root),
            field=field,
            near=self._known[1],
        )

    def after(self, analysis: Array, rejected: Array) -> None:
        """Learn from the analysis mean at each row (or NaN) and the filter's own rejections."""
        config, valid = self._config, self._valid
        if not (len(valid) and config.learns_of_observations):
            return
        own, learnt, groups, stations = self._own, self._learnt, self._groups, self._stations
        innovation, expected = own.innovation - self._bias, own.variance + self._error
        rejected, stated = self._rejected | rejected[valid], own.rows.std**2
        if config.obs_errors:
            residual = own.rows.values - self._bias - analysis[valid]
            residual = np.where(np.isnan(residual), innovation * self._error / expected, residual)
            given = self._sample(rejected), self._pairs, stations, residual
            errors.learn(
                learnt,
                *given,
                learnt.groups["bias"][groups] + learnt.stations["anomaly"][stations] - self._bias,
            )
        types = [one.obs_type for one in learnt.labels]
        if config.trusted and not learnt.count and not are_of_types(config.trusted, types).all():
            warn(
                f"trusted names {', '.join(config.trusted)}, but the first analysis has only the "
                f"types {', '.join(dict.fromkeys(types))}"
            )
        count = np.bincount(groups, minlength=len(learnt.groups))
        learnt.groups["rows"] += count
        learnt.groups["rejected"] += np.bincount(groups, rejected, len(count))
        mean = np.bincount(groups, stated, len(count)) / np.maximum(count, 1)
        learnt.groups["stated"] = np.where(count, mean, learnt.groups["stated"])
        biases.learn(learnt, own, (groups, stations), self._error, config.trusted or ())
        for name, added in (("rows", 1), ("rejected", rejected)):
            np.add.at(learnt.stations[name], stations, added)
        learnt.stations["last_seen"][stations] = learnt.count
        learnt.stations["x"][stations], learnt.stations["y"][stations] = own.rows.places.T
        learnt.keep()
        del self._own, self._learnt
