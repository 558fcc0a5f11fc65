"""How the passes of a cycle share out the observations."""

import numpy as np


def shares(passes: int, spans: bool) -> list[float]:
    """They add up to one. `spans` is for no localization, and more members than values.

    Then an update of the start loses nothing, so the last, linear, one can be small, and the first
    ones must be. Otherwise each adds sampling error, and half is kept for the end.
    """
    if passes == 1:
        return [1.0]
    if spans:
        growing = 5.0 ** np.arange(2.0 - passes, 1)
        return [*(0.8 * growing / growing.sum()).tolist(), 0.2]
    return [0.5, 0.5] if passes == 2 else [0.2, *[0.3 / (passes - 2)] * (passes - 2), 0.5]
