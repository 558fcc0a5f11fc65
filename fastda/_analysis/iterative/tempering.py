"""How the passes of a cycle share out the observations."""

import numpy as np


def shares(passes: int, spans: bool) -> list[float]:
    """Each pass's share, by which it divides the error variances. The shares add up to 1.

    `spans` means no localization, and more members than values. An update of the start then loses
    nothing, so the last pass, which is linear, gets only 0.2, and before it each share is five
    times the one before. Otherwise each update of the start adds sampling error, so the first gets
    0.2 and the last 0.5, and those between divide the rest.
    """
    if passes == 1:
        return [1.0]
    if spans:
        growing = 5.0 ** np.arange(2.0 - passes, 1)
        return [*(0.8 * growing / growing.sum()).tolist(), 0.2]
    return [0.5, 0.5] if passes == 2 else [0.2, *[0.3 / (passes - 2)] * (passes - 2), 0.5]
