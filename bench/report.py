"""Measure the speed, and print the performance page or parts of it.

python bench/report.py ratios              one table
python bench/report.py --out docs          the whole page, as docs/performance.md
"""

import argparse
import inspect
import platform
import re
import tempfile
import warnings
from importlib import metadata
from pathlib import Path

import baselines
import batches
import calibration
import cold_start
import large
import llvmlite.binding
import memory
import ocean
import perturb
import programs
import reading
import recommended
import small
import streaming
import strides
import threadpoolctl
import tracer
import unlocalized
import whole_command
import workloads
from timing import one_thread

import fastda
from fastda_kernels.simd import VECTOR_BYTES

MANUAL = (
    *(small.ratios, small.self_tuning, workloads.real_workloads, unlocalized.no_localization),
    *(batches.many_small_analyses, calibration.calibration, calibration.a_million_parameters),
    *(whole_command.against_the_floor, recommended.recommended_filter, programs.a_program),
    *(large.two_cores, cold_start.cold_start),
)
FURTHER = (
    *(workloads.many_values, workloads.beyond_the_matrix, ocean.global_ocean, strides.strides),
    *(recommended.learning_of_observations, memory.bounds_on_memory, streaming.larger_than_memory),
    *(programs.options_of_operations, perturb.first_ensemble, tracer.rank_histograms),
    *(small.smoothing_by_lag, small.forecast_rate, small.python_share, small.scaling),
    *(small.in_dapper, large.grids, large.million_variables, large.million_cycles),
    *(reading.reading, large.commands),
)
SECTIONS = {section.__name__: section for section in MANUAL + FURTHER}


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    names = ["numpy", "numba", "pyfftw", *(["dapper"] if baselines.HAVE_DAPPER else [])]
    blas = next(
        (pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"), {}
    )
    return (
        f"Hardware: {named[1] if named else platform.processor()} "
        f"({llvmlite.binding.get_host_cpu_name()}), {fastda.get_threads()} cores, "
        f"{8 * VECTOR_BYTES}-bit vectors.\nSoftware: Python {platform.python_version()}, "
        + ", ".join(f"{name} {metadata.version(name)}" for name in names)
        + f"; {blas.get('internal_api')} with its {blas.get('architecture')} kernels."
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "sections", nargs="*", help=f"of {', '.join(SECTIONS)}; the manual's by default"
    )
    parser.add_argument("--out", type=Path, help="a folder for performance.md and any plot")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}")
    warnings.simplefilter("ignore", fastda.LostTrackWarning)
    folder = options.out or Path(tempfile.mkdtemp())
    folder.mkdir(parents=True, exist_ok=True)
    parts = [
        "# Performance\n\n"
        "`python bench/report.py --out docs` writes this page, and `--help` lists further\n"
        "benchmarks. Times are medians of runs that alternate with their baselines, on one core\n"
        "unless stated. The machine is shared, so ratios vary by about a fifth. There are K\n"
        f"members, N state values and M observations.\n\n{machine()}\n"
    ]
    print(parts[0], flush=True)
    for name in options.sections or [section.__name__ for section in MANUAL]:
        with one_thread():
            parts.append(f"## {inspect.getdoc(SECTIONS[name])}\n\n{SECTIONS[name](folder)}")
        print(parts[-1], flush=True)
    if options.out:
        (folder / "performance.md").write_text("\n".join(parts), encoding="utf-8")
    elif any(folder.iterdir()):
        print(f"The plot is in {folder}")


if __name__ == "__main__":
    main()
