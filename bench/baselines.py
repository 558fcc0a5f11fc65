"""What fastda is compared with. Each maker gives a function to time, or None if it cannot run."""

import contextlib
import ctypes
import functools
import importlib.util
import io
import shutil
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import reference

STD = 0.364
HAVE_DAPPER = importlib.util.find_spec("dapper") is not None


@functools.cache
def _c_library():
    compiler = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
    if compiler is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("rk4.c"), Path(folder, "rk4.so")
        flags = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run([compiler, *flags, source, "-o", library], check=True)
        advance = ctypes.CDLL(str(library)).advance
    advance.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_long] * 3 + [ctypes.c_double] * 2
    return advance


def c_advance(states, steps):
    if _c_library() is None:
        return None
    out = np.empty_like(states)
    arguments = states.ctypes.data, out.ctypes.data, *states.shape, steps, 8.0, 0.01
    call = functools.partial(_c_library(), *arguments)
    call.arrays = states, out  # the call holds only their addresses
    call()
    np.testing.assert_allclose(out, reference.lorenz96(states, steps), atol=1e-11)
    return call


def dgemm(size=1536):
    """A product large enough to reach the peak, and its floating-point operations."""
    a, out = np.random.default_rng(0).random((size, size)), np.empty((size, size))
    return functools.partial(np.matmul, a, a.copy(), out=out), 2 * size**3


def numpy_analysis(name, ensemble, values, halfwidth):
    """The dense equations for a ring that is all observed, with the taper made beforehand."""
    points, std = np.arange(len(values)), np.full(len(values), STD)
    taper = reference.taper(points, points, halfwidth, len(values))
    arguments = {
        "etkf": (np.diag(std**2), taper, taper),
        "letkf": (std, taper),
        "eakf": (std, taper, taper),
    }
    return functools.partial(getattr(reference, name), ensemble, ensemble, values, *arguments[name])


def numpy_smoothing(ensemble, sigma):
    """Guarded smoothing on a ring with real transforms, the convolution being a matrix product."""
    size = ensemble.shape[1]
    waves = np.arange(size)
    distance = np.minimum(waves, size - waves)
    weights = np.exp(-0.5 * (distance / sigma) ** 2)
    circulant = weights[waves[: size // 2 + 1, None] - waves] / weights.sum()

    def smooth():
        spectra = np.fft.rfft(ensemble)
        mean = spectra.mean(axis=0)
        spectra -= mean
        own, spread = abs(mean) ** 2, (abs(spectra) ** 2).mean(axis=0)
        smoothed = circulant @ (own + spread)[np.maximum(distance, 1)]
        alpha = np.sqrt(np.where(smoothed < own, spread, smoothed - own) / spread)
        alpha[0] = 1
        return np.fft.irfft(mean + alpha * spectra, size)

    np.testing.assert_allclose(smooth(), reference.smooth(ensemble, sigma), atol=1e-9)
    return smooth


def quiet_dapper():
    """DAPPER with no progress bars, and computing no statistic but the error."""
    import dapper
    import dapper.tools.progressbar

    dapper.rc.comps["error_only"] = True
    dapper.tools.progressbar.disable_progbar = True
    dapper.tools.progressbar.disable_user_interaction = True
    return dapper


def dapper_cycles(name, start, members, cycles, halfwidth=7, steps=15):
    """DAPPER's own model and filter on an all-observed ring. Its truth is made beforehand."""
    if not HAVE_DAPPER:
        return None
    with contextlib.redirect_stdout(io.StringIO()):
        quiet_dapper().set_seed(3000)
    import dapper.da_methods as methods
    import dapper.mods as modelling
    from dapper.mods.Lorenz96 import step
    from dapper.tools.localization import nd_Id_localization

    size = len(start)
    operator = dict if metadata.version("dapper").startswith("1.7") else modelling.Operator
    observed = modelling.partial_Id_Obs(size, np.arange(size))
    observed |= {"noise": STD**2, "localizer": nd_Id_localization((size,))}
    hmm = modelling.HiddenMarkovModel(
        operator(M=size, model=step, noise=0),
        operator(**observed),
        modelling.Chronology(0.01, dko=steps, Ko=cycles - 1, BurnIn=0),
        modelling.GaussRV(mu=start, C=0.01),
    )
    method = {
        "etkf": methods.EnKF("Sqrt", N=members, infl=1.07),
        "letkf": methods.LETKF(N=members, infl=1.02, loc_rad=halfwidth / 1.82),
        "eakf": methods.SL_EAKF(N=members, infl=1.02, loc_rad=halfwidth / 1.82, ordr="mono"),
    }[name]
    return functools.partial(method.assimilate, hmm, *hmm.simulate(), liveplots=False)
