import json
import re
import time

import numba
import pytest
from numba.extending import overload

from fastda._system import compiling
from helpers import python


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles_and_does_not_count_that(tmp_path):
    line = "-m", "fastda", "run", "--method=eakf", "--cycles=200", "--json"
    first, later = (python(*line, env={"NUMBA_CACHE_DIR": str(tmp_path)}) for _ in range(2))
    assert first.stderr.count("compiling") == 1
    assert "compiling" not in later.stderr
    assert json.loads(first.stdout)["rmse"] == json.loads(later.stdout)["rmse"]
    assert re.search(r"200/200 cycles, [\d.]+ a second", first.stderr)


def test_the_clock_stands_still_while_numba_works():
    seen = []

    def watched(x):
        pass

    @overload(watched)
    def implementation(x):
        seen.append(compiling.clock())
        time.sleep(0.01)
        seen.append(compiling.clock())
        return lambda x: x

    numba.njit(lambda x: watched(x))(1)
    time.sleep(0.01)
    assert seen[0] == seen[-1] < compiling.clock()
