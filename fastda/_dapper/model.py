"""The Lorenz-96 step in DAPPER's form."""

import functools
import sys

import numpy as np

from fastda_kernels.jit import Array

from .._models.lorenz96 import Lorenz96

_model = functools.lru_cache(maxsize=16)(Lorenz96)


def lorenz96_step(x: Array, t: float, dt: float, forcing: float | None = None) -> Array:
    """Take one RK4 step, in place of ``dapper.mods.Lorenz96.step``.

    Parameters
    ----------
    x : ndarray
        One state or an ensemble.
    t, dt : float
        The model time, which has no effect, and the time step.
    forcing : float, optional
        By default it is that module's ``Force``.

    Returns
    -------
    ndarray
        The state after the step.

    Examples
    --------
    >>> fastda.dapper.lorenz96_step(np.full(4, 8.0), 0, 0.05, forcing=8)
    array([8., 8., 8., 8.])
    """
    if forcing is None:
        forcing = getattr(sys.modules.get("dapper.mods.Lorenz96"), "Force", 8.0)
    return _model(np.shape(x)[-1], forcing, dt).advance(x)
