"""The estimates of observation errors and biases, stored as arrays in a filter's `learnt`.

A station takes 200 bytes in each group (a variable, type and level) that it reports in.
"""

import json
from collections.abc import Iterable

import numpy as np

from fastda_kernels.jit import Array

from ..._analysis.context import OF_OBSERVATIONS, Memory
from .. import stations
from ..verification.rows import Group, Rows

MEMBERS_KEPT = 8  # of a station's last background, which show how long errors last
# The running sums of `errors.py` and `biases.py`.
OF_PAIRS = tuple(f"pairs_{n}" for n in range(8))
OF_LAGS = (
    "total_weight",
    "desroziers",
    "total",
    "lag_weight",
    "lag",
    "memory",
    "spread",
    "lag_precision",
)
OF_A_BIAS = "bias", "mean", "variance", "weight", "means"
_OF_GROUPS = "analyses", "rows", "rejected", "factor", "stated", *OF_A_BIAS, *OF_PAIRS, *OF_LAGS
_OF_STATIONS = (
    *("key", "group", "station", "x", "y", "rows", "rejected", "last_seen"),
    *(*OF_A_BIAS, "anomaly", "scatter", "residual", "share"),
)
OF_A_GROUP = np.dtype([(name, float) for name in _OF_GROUPS])
OF_A_STATION = np.dtype(
    [*((name, float) for name in _OF_STATIONS), ("members", float, MEMBERS_KEPT)]
)
# A station that has reported once is forgotten after `_PATIENCE` analyses; or at the next, if more
# than `_MOST_WAITING` such stations are waiting.
_PATIENCE, _MOST_WAITING = 24, 2**16


def _records(memory: Memory, name: str, dtype: np.dtype[np.void]) -> Array:
    width = dtype.itemsize // 8
    own = np.array(memory.get(OF_OBSERVATIONS + name, np.empty((0, width))), float, order="C")
    if own.ndim != 2 or own.shape[1] != width:
        raise ValueError(f"learnt is damaged: its {OF_OBSERVATIONS}{name} has shape {own.shape}")
    return own.view(dtype)[:, 0]


class LearntOfObservations:
    """A record for each group, and for each station in each group. docs/format.md has the fields.

    It works on copies, so a failed analysis leaves `learnt` unchanged.
    """

    def __init__(self, memory: Memory) -> None:
        self._memory, text = memory, memory.get(OF_OBSERVATIONS + "labels")
        labels = {} if text is None else json.loads(np.asarray(text, np.uint8).tobytes())
        self.labels = [Group(*own) for own in labels.get("groups", ())]
        self.axes, self.count = labels.get("axes", []), labels.get("analyses", 0)
        self.groups = _records(memory, "groups", OF_A_GROUP)
        self.stations = _records(memory, "stations", OF_A_STATION)
        self._new_names: dict[int, str] = {}

    def groups_of(self, rows: Rows) -> Array:
        """Return the index of each observation's group record, and add any that are new."""
        known = {own[:3]: n for n, own in enumerate(self.labels)}
        places = np.zeros(len(rows.groups), np.int64)
        for n in np.unique(rows.group).tolist():
            if rows.groups[n][:3] not in known:
                known[rows.groups[n][:3]] = len(self.labels)
                self.labels.append(rows.groups[n])
            places[n] = known[rows.groups[n][:3]]
        if lacking := len(self.labels) - len(self.groups):
            self.groups = np.concatenate([self.groups, np.zeros(lacking, OF_A_GROUP)])
            self.groups["factor"][-lacking:] = 1
        self.axes = list(rows.axes)
        return places[rows.group]

    def stations_of(self, rows: Rows, groups: Array) -> Array:
        """Return the index of each observation's station record, and add any that are new."""
        keys = stations.keys_of_places(rows.stations, [groups.astype(float)]).astype(float)
        places = np.searchsorted(self.stations["key"], keys)
        is_new = np.append(self.stations["key"], -1)[places] != keys
        if is_new.any():
            fresh, firsts = np.unique(keys[is_new], return_index=True)
            new, firsts = np.zeros(len(fresh), OF_A_STATION), np.flatnonzero(is_new)[firsts]
            new["key"], new["group"], new["station"] = fresh, groups[firsts], rows.stations[firsts]
            self.stations = np.insert(
                self.stations, np.searchsorted(self.stations["key"], fresh), new
            )
            places = np.searchsorted(self.stations["key"], keys)
            if rows.names is not None:
                self._new_names = dict(zip(rows.stations[firsts].tolist(), rows.names[firsts]))
        return places

    def names(self) -> dict[int, str]:
        text = self._memory.get(OF_OBSERVATIONS + "names")
        known = {} if text is None else json.loads(np.asarray(text, np.uint8).tobytes())
        return {int(key): name for key, name in known.items()} | self._new_names

    def keep(self) -> None:
        """Store the records after an analysis, and drop stations that never reported again."""
        own, memory = self.stations, self._memory
        waited = (self.count - own["last_seen"]) * (own["means"] < 2)
        is_gone = waited > (_PATIENCE if np.count_nonzero(waited) <= _MOST_WAITING else 0)
        own = own[~is_gone] if is_gone.any() else own
        labels = {"groups": self.labels, "axes": self.axes, "analyses": self.count + 1}
        memory[OF_OBSERVATIONS + "labels"] = _as_bytes(labels)
        if self._new_names:
            known = self.names()
            names = {
                key: known[key]
                for key in own["station"].astype(np.int64).tolist()
                if known.get(key)
            }
            memory[OF_OBSERVATIONS + "names"] = _as_bytes(names)
        for name, records in (("groups", self.groups), ("stations", own)):
            memory[OF_OBSERVATIONS + name] = records.view(float).reshape(-1, records.itemsize // 8)


def _as_bytes(labels: object) -> Array:
    return np.frombuffer(json.dumps(labels).encode(), np.uint8)


def kept_share(count: Array) -> Array:
    """Return the forgetting factor of a sum over `count` analyses, when one more is added.

    The first analyses count for little, since the filter was spinning up. In the end the memory is
    500 analyses.
    """
    return 1 - np.maximum(1 / (count + 1), 1 / 500)


def sums(labels: Array, count: int, columns: Iterable[Array]) -> Array:
    return np.array([np.bincount(labels, own, count) for own in columns])
