"""pytest bench --benchmark-autosave; docs/development.md says how to compare saved runs."""

import pytest
from cases import CYCLES, KERNELS
from timing import one_thread

CASES = KERNELS | CYCLES


@pytest.mark.parametrize(
    ("case", "runner"), [(c, r) for c, runners in CASES.items() for r in runners]
)
def test_speed(benchmark, case, runner):
    timed = CASES[case][runner]
    function = timed.make()
    if function is None:
        pytest.skip(f"{runner} is not installed")
    benchmark.group, benchmark.extra_info["repeats"] = case, timed.repeats
    with one_thread():
        function()  # compiles
        benchmark(function)
