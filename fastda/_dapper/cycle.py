"""DAPPER's own cycle, with its model, noise and statistics, around fastda's analysis."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .._filters.base import Filter
from .._grid import Grid, ring
from .._observations import Observations
from .._smoothing import SpectrumSmoothing
from . import geometry

try:
    from dapper.da_methods import da_method
    from dapper.da_methods.ensemble import add_noise, post_process
    from dapper.tools.progressbar import progbar
    from dapper.tools.seeding import rng
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"fastda.dapper needs DAPPER: install fastda's 'dapper' extra ({error})", name=error.name
    ) from None


def declare(method: type) -> Any:
    """Make a DAPPER method of a plain class, and add the options that all ensemble methods have."""

    class Shared:
        infl: float = 1.0
        rot: bool = False
        fnoise_treatm: str = "Stoch"
        smoothing: float | SpectrumSmoothing | None = None

    if not isinstance(da_method, type):  # 1.7 has a decorator, and 1.8 a base class
        return da_method(Shared)(method)
    dataclasses.dataclass(Shared, kw_only=True)
    body = {k: v for k, v in vars(method).items() if k not in ("__dict__", "__weakref__")}
    return type(
        method.__name__, (da_method, Shared), body | {"__annotations__": method.__annotations__}
    )


class _Observer:
    """One of DAPPER's observation operators, in fastda's terms."""

    def __init__(self, operator: Any, size: int, localized: bool) -> None:
        self.operator = operator
        located = geometry.locate(operator, size)
        if localized and located is None:
            raise ValueError(
                "loc_rad needs to know where the observations are: the set-up's localizer must "
                "come from dapper.tools.localization.nd_Id_localization"
            )
        self.grid: Grid = located[0] if located else ring(size)
        self._indices = located[1] if located else None
        noise = operator.noise.C
        if isinstance(noise, int | float):
            raise ValueError("the observation noise must have a covariance, got none")
        self._covariance = None if noise.kind == "diag" else noise.full
        self._std = np.sqrt(noise.diag)

    def observations(self, ensemble: Array, values: Array, order: Array) -> Observations:
        errors: dict[str, Any] = {"std": self._std[order]}
        if self._covariance is not None:
            errors = {"covariance": self._covariance[np.ix_(order, order)]}
        where: dict[str, Any] = {}
        if self._indices is not None:
            # The localizer's points need not be what is observed, so check each time.
            if np.array_equal(self.operator(ensemble), ensemble[:, self._indices]):
                return Observations(values[order], indices=self._indices[order], **errors)
            where["positions"] = np.transpose(
                np.unravel_index(self._indices[order], self.grid.points)
            )

        def observe(members: Array) -> Array:
            return self.operator(members.reshape(len(members), -1))[:, order]

        return Observations(values[order], operator=observe, **where, **errors)


def run_cycles(
    method: Any, kind: type[Filter], hmm: Any, yy: Sequence[Array], shuffle: bool
) -> None:
    ours = kind(halfwidth=geometry.halfwidth(method), smoothing=method.smoothing)
    ensemble, observer = hmm.X0.sample(method.N), None
    method.stats.assess(0, E=ensemble)
    for step, cycle, time, dt in progbar(hmm.tseq.ticker):
        ensemble = add_noise(
            hmm.Dyn(ensemble, time - dt, dt), dt, hmm.Dyn.noise, method.fnoise_treatm
        )
        if cycle is not None:
            method.stats.assess(step, cycle, "f", E=ensemble)
            if len(values := np.asarray(yy[cycle]).reshape(-1)):
                operator = hmm.Obs(cycle)
                if observer is None or observer.operator is not operator:
                    observer = _Observer(operator, hmm.Nx, ours.halfwidth is not None)
                order = rng.permutation(len(values)) if shuffle else np.arange(len(values))
                observations = observer.observations(ensemble, values, order)
                ensemble = ours.analyze(ensemble, observations, grid=observer.grid, seed=rng)
            ensemble = post_process(ensemble, method.infl, method.rot)
        method.stats.assess(step, cycle, E=ensemble)
