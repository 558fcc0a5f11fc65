"""Ensemble data assimilation in Python at the speed of C."""

from ._system.importing import quietly as _quietly

with _quietly():
    from . import _moved  # noqa: F401
    from ._api.calibrating import Calibration, calibrate
    from ._api.files import analyze_files, assimilate_files, inspect, resume_files
    from ._api.perturbing import perturb
    from ._api.runs import assimilate, resume, twin_experiment
    from ._api.verifying import learnt_stations, observe, verify
    from ._cycling.result import Result
    from ._cycling.storage.opening import open_run
    from ._ensemble.layout import Layout
    from ._errors import DivergenceError, LostTrackWarning, SuspectInputWarning
    from ._filters.eakf import EAKF
    from ._filters.enkf import EnKF
    from ._filters.etkf import ETKF
    from ._filters.inflation import AdaptiveInflation
    from ._filters.iterative import IterativeEAKF
    from ._filters.letkf import LETKF
    from ._filters.rank_histogram import RankHistogramFilter
    from ._formats.adapters import Adapter
    from ._geometry.localization import gaspari_cohn
    from ._grid import Grid
    from ._models.custom import RK4Model
    from ._models.external import ExternalModel
    from ._models.kuramoto import KuramotoSivashinsky
    from ._models.lorenz96 import Lorenz96
    from ._noise import ModelNoise
    from ._obs.tables.as_a_frame import read_table
    from ._obs.tables.on_a_grid import read_observations
    from ._observations import Observations
    from ._plots.maps import plot_analysis
    from ._plots.stored_run import plot_run
    from ._smoothing import SpectrumSmoothing, mean_power_spectrum, smooth_spectrum
    from ._studies.parallel import ParallelModel
    from ._studies.tuning import Tuning, tune
    from ._system.threads import get_threads, set_threads
    from ._version import __version__

__all__ = [
    "EAKF",
    "ETKF",
    "LETKF",
    "Adapter",
    "AdaptiveInflation",
    "Calibration",
    "DivergenceError",
    "EnKF",
    "ExternalModel",
    "Grid",
    "IterativeEAKF",
    "KuramotoSivashinsky",
    "Layout",
    "Lorenz96",
    "LostTrackWarning",
    "ModelNoise",
    "Observations",
    "ParallelModel",
    "RK4Model",
    "RankHistogramFilter",
    "Result",
    "SpectrumSmoothing",
    "SuspectInputWarning",
    "Tuning",
    "__version__",
    "analyze_files",
    "assimilate",
    "assimilate_files",
    "calibrate",
    "gaspari_cohn",
    "get_threads",
    "inspect",
    "learnt_stations",
    "mean_power_spectrum",
    "observe",
    "open_run",
    "perturb",
    "plot_analysis",
    "plot_run",
    "read_observations",
    "read_table",
    "resume",
    "resume_files",
    "set_threads",
    "smooth_spectrum",
    "tune",
    "twin_experiment",
    "verify",
]
