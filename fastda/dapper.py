"""fastda's filters as DAPPER methods, for DAPPER 1.7 and 1.8.

Import `EnKF`, `LETKF` or `SL_EAKF` from here in place of ``dapper.da_methods``. The arguments are
DAPPER's: `infl` multiplies the posterior perturbations, and `loc_rad` is the half-width over 1.82.
`smoothing`, as for any fastda filter, is an addition.
"""

from collections.abc import Sequence as _Sequence
from dataclasses import field as _field
from typing import Any as _Any

from fastda_kernels.jit import Array as _Array

from . import _checks
from ._dapper.cycle import declare as _declare
from ._dapper.cycle import run_cycles as _run_cycles
from ._dapper.model import lorenz96_step
from ._filters import eakf as _eakf
from ._filters import enkf as _enkf
from ._filters import etkf as _etkf
from ._filters import letkf as _letkf

__all__ = ["LETKF", "SL_EAKF", "EnKF", "lorenz96_step"]

_UPDATES = {"Sqrt": _etkf.ETKF, "PertObs": _enkf.EnKF, "Serial": _eakf.EAKF}
# Other ways to compute the same symmetric root.
_UPDATES |= {f"Sqrt {way}": _etkf.ETKF for way in ("svd", "sS", "explicit", "eig")}


@_declare
class EnKF:
    """The global filters: `upd_a` is ``"Sqrt"``, ``"PertObs"`` or ``"Serial"``.

    With `loc_rad` and `smoothing`, ``"Sqrt"`` is the filter of Choi and Lee.
    """

    upd_a: str
    N: int
    loc_rad: float | None = _field(default=None, kw_only=True)  # DAPPER's third is infl

    def assimilate(self, HMM: _Any, xx: _Array, yy: _Sequence[_Array]) -> None:
        kind = _UPDATES[_checks.one_of("upd_a", self.upd_a, _UPDATES)]
        _run_cycles(self, kind, HMM, yy, shuffle=self.upd_a == "Serial")


@_declare
class LETKF:
    """The LETKF. Every point has its own analysis, whatever batches the set-up asks for."""

    N: int
    loc_rad: float
    taper: str = "GC"
    xN: float | None = None
    g: int = 0
    mp: bool = False  # accepted, and of no effect: see fastda.set_threads

    def assimilate(self, HMM: _Any, xx: _Array, yy: _Sequence[_Array]) -> None:
        if self.xN is not None:
            raise ValueError("xN must be None: the finite-size inflation is not supported")
        _run_cycles(self, _letkf.LETKF, HMM, yy, shuffle=False)


@_declare
class SL_EAKF:
    """The serial EAKF. `ordr` is ``"rand"``, a new order each cycle, or ``"mono"``."""

    N: int
    loc_rad: float
    taper: str = "GC"
    ordr: str = "rand"

    def assimilate(self, HMM: _Any, xx: _Array, yy: _Sequence[_Array]) -> None:
        order = _checks.one_of("ordr", self.ordr, ("rand", "mono"))
        _run_cycles(self, _eakf.EAKF, HMM, yy, shuffle=order == "rand")
