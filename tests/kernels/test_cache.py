"""Compiled code on disk is loaded only for what it was compiled for."""

import pytest

from helpers import python

CODE = """
import numpy as np
from fastda_kernels.ensemble import all_finite
print([all_finite(np.full((5, 41), x, kind)) for kind in "fd" for x in (0, np.nan)])
print(sum(all_finite.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_each_variant_has_an_index_of_its_own(tmp_path):
    """With a shared index, two cold processes can give one file name to different code."""
    machines = [{}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}, {"NUMBA_OPT": "1"}]
    for hits in ("0", "2"):
        for machine in machines:
            printed = python("-c", CODE, env=machine | {"NUMBA_CACHE_DIR": str(tmp_path)}).stdout
            assert printed.splitlines() == ["[True, False, True, False]", hits]
    assert len(list(tmp_path.rglob("*.nbi"))) == len(list(tmp_path.rglob("*.1.nbc"))) == 6
