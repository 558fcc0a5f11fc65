"""Models, filters and grids as JSON, and back, with no pickle."""

import base64
import dataclasses
import functools
import json
import zlib
from typing import Any

import numpy as np

from ..._ensemble.layout import Layout
from ..._filters.eakf import EAKF
from ..._filters.enkf import EnKF
from ..._filters.etkf import ETKF
from ..._filters.inflation import AdaptiveInflation
from ..._filters.iterative import IterativeEAKF
from ..._filters.letkf import LETKF
from ..._filters.rank_histogram import RankHistogramFilter
from ..._filters.reach import ByName
from ..._formats.npz import Stored
from ..._geometry.tapering import OwnTaper, PointHalfwidths
from ..._grid import Grid
from ..._models.kuramoto import KuramotoSivashinsky
from ..._models.lorenz96 import Lorenz96
from ..._smoothing import SpectrumSmoothing
from ..._system.signatures import name_of

CUSTOM = "custom"
_TYPES = {
    kind.__name__: kind
    for kind in (
        *(ETKF, LETKF, EAKF, EnKF, IterativeEAKF, RankHistogramFilter),
        *(AdaptiveInflation, SpectrumSmoothing),
        *(Grid, Layout, Lorenz96, KuramotoSivashinsky),
    )
}


def describe(thing: object) -> Any:
    """A JSON description: fastda's own objects in full, and only the name of anything else."""
    if isinstance(thing, tuple):
        return list(thing)
    if isinstance(thing, ByName):
        return {"type": "by name", "items": json.loads(json.dumps(thing))}
    if isinstance(thing, PointHalfwidths):
        values = base64.b64encode(zlib.compress(thing.values.astype("<f8").tobytes())).decode()
        labels = [thing.unit, thing.dimensions and list(thing.dimensions), thing.coordinates]
        shape = list(thing.values.shape)
        return {"type": "by point", "values": values, "shape": shape, "labels": labels}
    if isinstance(thing, OwnTaper):
        return describe(thing.function) | {"digest": thing.digest}
    if isinstance(thing, str | int | float | None):
        return thing
    if type(thing) in _TYPES.values() and dataclasses.is_dataclass(thing):
        fields = {
            f.name: describe(getattr(thing, f.name))
            for f in dataclasses.fields(thing)
            if not (f.metadata.get("later") and getattr(thing, f.name) is None)
        }
        if "taper" in fields:  # it cannot be made again without the user's function
            name = f"{type(thing).__name__} with the taper {fields['taper']['name']}"
            return {"type": CUSTOM, "name": name, "keywords": fields}
        return {"type": type(thing).__name__, **fields}
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return {"type": CUSTOM, "name": f"{named.__module__}:{named.__qualname__}"}


def describe_method(method: object) -> Stored:
    """Like `describe`, with the keywords of a `functools.partial`, such as `tune` makes."""
    if not isinstance(method, functools.partial):
        return describe(method)
    text = json.dumps(method.keywords, default=_plain, skipkeys=True)
    return {
        "type": CUSTOM,
        "name": name_of(method),
        "keywords": json.loads(text, parse_constant=str),
    }


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.number | np.bool_) else describe(value)


def is_custom(description: Stored) -> bool:
    return description["type"] == CUSTOM


def rebuild(description: Any) -> Any:
    if not isinstance(description, dict):
        return description
    if description["type"] == "by name":
        return description["items"]
    if description["type"] == "by point":
        values = np.frombuffer(zlib.decompress(base64.b64decode(description["values"])), "<f8")
        return PointHalfwidths(values.reshape(description["shape"]), *description["labels"])
    fields = {name: rebuild(value) for name, value in description.items() if name != "type"}
    return _TYPES[description["type"]](**fields)
