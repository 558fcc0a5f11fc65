"""The public way to calibrate a model's parameters."""

import contextlib
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from .._calibration.history import History
from .._checks import PathLike, Paths
from .._ensemble.layout import Layout, checked_layout
from .._formats.adapters import Adapter, checked_adapter
from .._formats.npy import read_npy
from .._models.external import ExternalModel
from .._plots import calibration, canvas

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from .._calibration.ensembles import Bounds, Ensemble, Logs

_Labelled: TypeAlias = "xarray.Dataset | xarray.DataArray"


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns.

    Attributes
    ----------
    ensemble : ndarray, Dataset or DataArray
        The posterior, in the prior's form, without the members that failed.
    misfit : ndarray
        The mean squared residual in units of the errors, for the prior and after each iteration.
    predictions : ndarray
        The (members, M) values that the posterior predicts.
    members, failed : ndarray
        The prior's numbers, from 0, of the members that are left and of the others.
    inflation : ndarray
        The factor on the error variance in each iteration.
    clipped : int
        How many values `bounds` moved.

    Examples
    --------
    >>> result = fastda.calibrate(lambda x: 2 * x, np.linspace(-3, 3, 50), [1.0], std=0.1)
    >>> len(result.misfit), result.failed.tolist()
    (5, [])
    """

    ensemble: "Array | _Labelled"
    misfit: Array
    predictions: Array
    members: Array
    failed: Array
    inflation: Array
    clipped: int
    _history: History = field(kw_only=True)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the misfit, and the prior against the posterior.

        Parameters
        ----------
        path : path, optional
            A file for the picture.

        Returns
        -------
        matplotlib.figure.Figure
            The picture.
        """
        figure = calibration.draw(self._history)
        if path is not None:
            canvas.save(figure, Path(path))
        return figure

    def __repr__(self) -> str:
        return (
            f"<Calibration: misfit {self.misfit[0]:.4g} to {self.misfit[-1]:.4g} in "
            f"{len(self.inflation)} iterations; {len(self.members)} members, "
            f"{len(self.failed)} failed>"
        )


def calibrate(
    forward: Callable[..., ArrayLike] | ExternalModel,
    prior: "ArrayLike | _Labelled | Paths",
    values: ArrayLike,
    std: ArrayLike | None = None,
    iterations: int | None = None,
    localization: str | None = "correlation",
    *,
    covariance: ArrayLike | None = None,
    bounds: "Bounds" = None,
    log: "Logs" = False,
    inflation: ArrayLike | None = None,
    seed: int | np.random.Generator | None = 0,
    member_axis: int | None = None,
    layout: Layout | None = None,
    adapter: Adapter | None = None,
    analysis: PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Calibration:
    """Fit an ensemble of parameters to observed values by ES-MDA.

    Parameters
    ----------
    forward : callable or ExternalModel
        Maps (members, N) parameters or a Dataset to (members, M) predictions, with NaN for a member
        that fails. Above 16 MB its argument is read-only, and changes later.
    prior : array_like, Dataset, DataArray or paths
        The members' parameters. Those that are missing or have no spread stay as they are.
    values : array_like
        The M observed values. NaN and masked ones are skipped.
    std : float or array_like, optional
        The errors' standard deviation, in the values' unit, for all or each.
    iterations : int, optional
        The number of updates. By default it is 4, or as many as `inflation` has factors.
    localization : {"correlation", None}, default "correlation"
        Taper the correlations that chance could explain. With None the update is the paper's.
    covariance : array_like, optional
        The errors' variances or M × M covariance, in place of `std`.
    bounds : pair, sequence of pairs or dict, optional
        The ``(lowest, highest)`` values to clip to, in the parameters' unit: for all, for each, or
        by variable or flat index.
    log : bool or sequence, default False
        The positive parameters whose logarithms are updated: all, by name, by flat index or by a
        mask.
    inflation : sequence of float, optional
        The factor on the error variance in each iteration. The reciprocals must add up to 1. By
        default they fall geometrically.
    seed : int, Generator or None, default 0
        The source of the perturbed observations, and of a program's ``{seed}``.
    member_axis : int, optional
        The axis of an array that counts the members, by default 0. `forward` always gets them
        first.
    layout : Layout, optional
        A Dataset's `member` dimension, and the `variables` to calibrate.
    adapter : Adapter, optional
        Reads and writes members in a format of your own.
    analysis : path, optional
        A file for the posterior, or a directory if each member has a file.
    out : path, optional
        A directory for checkpoints. The same call resumes from there.
    overwrite : bool, default False
        Start again in `out`, and replace `analysis`.
    progress : bool, default False
        Show each iteration's misfit on stderr.

    Returns
    -------
    Calibration
        The posterior, and the misfit of each iteration.

    Raises
    ------
    DivergenceError, ChildProcessError
        If most members fail in one run of a function, or of a program.

    References
    ----------
    Emerick and Reynolds (2013), Computers & Geosciences, 55, 3-15.

    Examples
    --------
    >>> times, rates = np.array([1, 2, 4]), np.random.default_rng(0).lognormal(size=(100, 1))
    >>> values = np.exp(-0.5 * times)
    >>> result = fastda.calibrate(lambda r: np.exp(-r * times), rates, values, std=0.01, log=True)
    >>> print(result.ensemble.mean().round(1))
    0.5
    """
    from .._calibration import loop
    from .._calibration.forward import Forward
    from .._calibration.inflation import checked_inflation
    from .._calibration.observed import Observed
    from .._calibration.storage import Store

    if localization is not None and not (
        isinstance(localization, str) and localization == "correlation"
    ):
        raise ValueError(f"localization must be 'correlation' or None, got {localization!r}")
    factors = None if inflation is None else checked_inflation(inflation)
    usual = 4 if factors is None else len(factors)
    count = usual if iterations is None else _checks.integer("iterations", iterations, 1)
    if factors is not None and count != usual:
        raise ValueError(f"inflation has {usual} factors, for {count} iterations")
    if _checks.flag("overwrite", overwrite) and out is None and analysis is None:
        raise ValueError("overwrite needs out= or analysis=, something to replace")
    if not isinstance(seed, np.random.Generator | None):
        seed = _checks.integer("seed", seed, 0)
    options = loop.Options(
        iterations=count,
        inflation=factors,
        localized=localization is not None,
        entropy=int(np.random.default_rng(seed).integers(2**63)),
        is_seeded=seed is not None,
        progress=_checks.flag("progress", progress),
        overwrite=overwrite,
    )
    store, paths = None if out is None else Store(Path(out)), _paths_of(prior)
    model = Forward(forward, store.path if store else None, progress)
    with contextlib.ExitStack() as stack:
        with np.errstate(all="ignore"):
            observed = Observed(values, std, covariance)
            how = member_axis, checked_layout(layout), checked_adapter(adapter), bounds, log
            ensemble = _opened(stack, prior, paths, *how)
        if analysis is not None:
            from .._calibration.files import Posterior

            posterior = Posterior(Path(analysis), ensemble, paths, overwrite)
        if store:
            stack.enter_context(store.held())
        history = loop.run(model, ensemble, observed, options, store)
        if analysis is not None:
            posterior.write()
    return Calibration(
        cast("Array | _Labelled", ensemble.posterior()),
        np.array(history.misfit),
        history.predictions,
        history.members,
        np.setdiff1d(np.arange(ensemble.count), history.members),
        history.inflation,
        history.clipped,
        _history=history,
    )


def _paths_of(prior: object) -> list[Path]:
    each = prior if isinstance(prior, list | tuple) else [prior]
    are_paths = each and all(isinstance(own, str | os.PathLike) for own in each)
    return _checks.distinct_paths(cast(Paths, each)) if are_paths else []


def _opened(
    stack: contextlib.ExitStack,
    prior: object,
    paths: list[Path],
    member_axis: int | None,
    layout: Layout,
    adapter: Adapter | None,
    bounds: "Bounds",
    log: "Logs",
) -> "Ensemble":
    if layout != Layout(member=layout.member, variables=layout.variables) or layout.grids:
        raise ValueError("layout may only say member and variables: a calibration needs no grid")
    if adapter and not paths:
        raise ValueError("adapter is for a prior in files")
    xarray = sys.modules.get("xarray")
    is_labelled = xarray and isinstance(prior, xarray.Dataset | xarray.DataArray)
    are_arrays = not adapter and all(path.suffix.lower() == ".npy" for path in paths)
    if not is_labelled and are_arrays:
        from .._calibration.ensembles import OfAnArray

        if layout != Layout():
            raise ValueError("layout is for a Dataset; an array has no names. See member_axis")
        if paths[1:] and member_axis is not None:
            raise ValueError("member_axis is for one array, and here each member has a file")
        if paths:
            prior = [read_npy(path) for path in paths] if paths[1:] else read_npy(paths[0])
        return OfAnArray(prior, member_axis, bounds, log)
    if member_axis is not None:
        raise ValueError("member_axis is for an array; name the dimension with Layout(member=...)")
    if is_labelled:
        from .._calibration.datasets import OfADataset

        return OfADataset(cast("_Labelled", prior), layout, bounds, log)
    from .._calibration import files
    from .._formats.member_files import Decoding

    opened = stack.enter_context(files.opened(paths, layout, Decoding(adapter=adapter)))
    return files.OfFiles(opened, layout, bounds, log)
