"""The estimated observation errors and biases, as a table with the worst stations first."""

import numpy as np
import pandas

from ..._analysis.context import Memory
from ..verification.rows import Group
from .learnt import LearntOfObservations


def table(memory: Memory) -> pandas.DataFrame:
    """docs/quality.md has its columns."""
    learnt = LearntOfObservations(memory)
    own, names = learnt.stations, learnt.names()
    which = own["group"].astype(int)
    groups = learnt.groups[which]
    labels = pandas.DataFrame(learnt.labels, columns=Group._fields).astype({"level": float})
    stated = np.sqrt(groups["stated"])
    factor = np.sqrt(groups["factor"])
    found = labels.iloc[which, :4].reset_index(drop=True)
    found["station"] = [names.get(key, "") for key in own["station"].astype(np.int64).tolist()]
    found = found.assign(
        **dict(zip(learnt.axes, (own["x"], own["y"]))),
        count=own["rows"].astype(int),
        rejected=own["rejected"].astype(int),
        bias=own["bias"] + groups["bias"],
        type_bias=groups["bias"],
        used_std=stated * factor,
        std_factor=factor,
    )
    # A station whose every row is rejected counts as one that is biased by four errors.
    badness = abs(found.bias) / found.used_std + 4 * found.rejected / (found["count"] + 1)
    return found.iloc[np.argsort(-badness.to_numpy(), kind="stable")].reset_index(drop=True)
