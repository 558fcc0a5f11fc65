"""The quality control statuses. Stored feedback holds their numbers, so new ones go last."""

import numpy as np

STATUSES = np.array(
    [
        "used",
        "missing value",
        "impossible position",
        "outside the domain",
        "on land",
        "before the start",
        "after the end",
        "rejected as an outlier",
        "flagged as bad",
        "not in the state",
        "no level",
        "withheld",
        "rejected by the buddy check",
        "too far from the model's ground",
    ],
    object,
)
USED, MISSING, IMPOSSIBLE, OUTSIDE, DRY, EARLY, LATE, REJECTED, BAD, OTHER, NO_LEVEL = range(11)
WITHHELD, GROSS, OFF_THE_GROUND = range(11, 14)
