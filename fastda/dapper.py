"""fastda's filters as DAPPER methods, for DAPPER 1.7 and 1.8.

Import `EnKF`, `LETKF` or `SL_EAKF` from here in place of ``dapper.da_methods``. The arguments are
DAPPER's: `infl` multiplies the posterior perturbations, and `loc_rad` is the half-width over 1.82.
`smoothing`, as for any fastda filter, is an addition.
"""

from collections.abc import Sequence as _Sequence
from dataclasses import field as _field
from typing import Any as _Any

from fastda_kernels.jit import Array as _Array

from . import _checks, _docstrings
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


@_docstrings.shares(_docstrings.DAPPER)
@_declare
class EnKF:
    """DAPPER's global filters.

    Parameters
    ----------
    upd_a : {"Sqrt", "PertObs", "Serial"}
        The ETKF, the stochastic EnKF or the serial EAKF.
    loc_rad : float, optional
        The half-width over 1.82, in grid points. DAPPER's class lacks it.

    Examples
    --------
    >>> method = fastda.dapper.EnKF("Sqrt", N=20, loc_rad=4, infl=1.07, smoothing=0.3)
    """

    upd_a: str
    N: int
    loc_rad: float | None = _field(default=None, kw_only=True)  # DAPPER's third is infl

    def assimilate(self, HMM: _Any, xx: _Array, yy: _Sequence[_Array]) -> None:
        kind = _UPDATES[_checks.one_of("upd_a", self.upd_a, _UPDATES)]
        _run_cycles(self, kind, HMM, yy, shuffle=self.upd_a == "Serial")


@_docstrings.shares(_docstrings.DAPPER)
@_declare
class LETKF:
    """DAPPER's LETKF. Every point has its own analysis, whatever batches the set-up asks for.

    Parameters
    ----------
    xN : None, optional
        The finite-size inflation is not supported.
    g : int, default 0
        It has no effect without `xN`.
    mp : bool, default False
        It has no effect; see `fastda.set_threads`.

    Examples
    --------
    >>> method = fastda.dapper.LETKF(N=7, loc_rad=4, infl=1.04, rot=True)
    """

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


@_docstrings.shares(_docstrings.DAPPER)
@_declare
class SL_EAKF:
    """DAPPER's serial localized EAKF.

    Parameters
    ----------
    ordr : {"rand", "mono"}, default "rand"
        Take the observations in a new order each cycle, or as given.

    Examples
    --------
    >>> method = fastda.dapper.SL_EAKF(N=7, loc_rad=6, infl=1.07)
    """

    N: int
    loc_rad: float
    taper: str = "GC"
    ordr: str = "rand"

    def assimilate(self, HMM: _Any, xx: _Array, yy: _Sequence[_Array]) -> None:
        order = _checks.one_of("ordr", self.ordr, ("rand", "mono"))
        _run_cycles(self, _eakf.EAKF, HMM, yy, shuffle=order == "rand")
