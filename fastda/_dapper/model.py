"""The Lorenz-96 step in DAPPER's form."""

import functools
import sys

import numpy as np

from fastda_kernels.jit import Array

from .._models.lorenz96 import Lorenz96

_model = functools.lru_cache(maxsize=16)(Lorenz96)


def lorenz96_step(x: Array, t: float, dt: float, forcing: float | None = None) -> Array:
    """One RK4 step, to put in place of ``dapper.mods.Lorenz96.step``.

    The forcing defaults to that module's ``Force``, which is how DAPPER's set-ups change it.
    """
    if forcing is None:
        forcing = getattr(sys.modules.get("dapper.mods.Lorenz96"), "Force", 8.0)
    return _model(np.shape(x)[-1], forcing, dt).advance(x)
