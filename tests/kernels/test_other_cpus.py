"""Nothing may depend on the vector width or on fused multiply-adds, or index out of bounds."""

import pytest

from helpers import ROOT, python


@pytest.mark.slow
def test_the_kernels_hold_on_a_cpu_with_no_extensions(tmp_path):
    plain = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_BOUNDSCHECK": "1",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    chosen = (
        "kernels/test_lorenz96.py",
        "kernels/test_nonlinear.py",
        "fastda/geometry/test_localization.py",
        "fastda/filters/test_equations.py",
        "fastda/filters/test_workloads.py",
        "fastda/filters/test_rank_histogram.py",
        "fastda/filters/test_static.py::test_the_mean_is_that_of_the_summed_covariance",
        "fastda/filters/test_operations.py::test_the_influence_on_an_array",
        "fastda/storage/test_stored.py::test_format_1_opens_whole_and_resumes",
    )
    done = python(
        "-m", "pytest", "-qx", "-m", "", *(ROOT / "tests" / name for name in chosen), env=plain
    )
    assert " passed" in done.stdout
