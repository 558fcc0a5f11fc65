"""The paper's five figures. Where it gives no settings, the titles give ours."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastda_kernels.jit import Array

from ..._api.runs import twin_experiment
from ..._filters.etkf import ETKF
from ..._plots import canvas
from ..._smoothing import mean_power_spectrum, smooth_spectrum
from .cells import Cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORCINGS = 4, 8, 16
_FREE_STEPS = 4880  # to t = 48.8
_RATIO_TIMES = 45, 90, 135, 180


def draw_all(out: Path, seed: int) -> None:
    variances, covariances = _ratios(seed)
    figures = {
        "1-spectra-by-members": _spectra_by_members(seed),
        "2-free-runs": _free_runs(seed),
        "3-spectra-by-forcing": _spectra_by_forcing(seed),
        "4-variance-ratios": variances,
        "5-covariance-ratios": covariances,
    }
    for name, figure in figures.items():
        canvas.save(figure, out / f"figure-{name}.png")


def _free_ensemble(forcing: int, seed: int) -> Array:
    model, rng = Cell(forcing, 1, 1000).model, np.random.default_rng(seed)
    start = model.initial_state(rng) + rng.standard_normal((1000, model.size))
    return model.advance(start, _FREE_STEPS)


def _draw_spectrum(axes: "Axes", ensemble: Array, **style: Any) -> None:
    power = mean_power_spectrum(ensemble)
    axes.semilogy(np.arange(1, len(power)), power[1:], **style)  # the mean would dwarf the rest
    axes.set(xlabel="wavenumber", ylabel="mean power")
    axes.legend()


def _spectra_by_members(seed: int) -> "Figure":
    ensemble = _free_ensemble(8, seed)
    figure, (raw, smoothed) = canvas.panels(1, 2, 5.5, 3.8, sharey=True)
    for members in (10, 20, 40):
        _draw_spectrum(raw, ensemble[:members], label=f"K = {members}", lw=1)
        _draw_spectrum(
            smoothed, smooth_spectrum(ensemble[:members], 1), label=f"K = {members}", lw=1
        )
    for axes, title in ((raw, "without smoothing"), (smoothed, "with smoothing, sigma = 1")):
        _draw_spectrum(axes, ensemble, label="K = 1000, not smoothed", color="black")
        axes.set_title(f"F = 8, t = 48.8, {title}")
    return figure


def _free_runs(seed: int) -> "Figure":
    figure, panels = canvas.panels(1, 3, 4, 4, sharey=True)
    for axes, forcing in zip(panels, _FORCINGS):
        model = Cell(forcing, 1, 1).model
        states = [model.initial_state(seed)]
        for _ in range(300):
            states.append(model.advance(states[-1], 5))
        values, times = np.array(states), 5 * model.dt * np.arange(len(states))
        figure.colorbar(canvas.space_time(axes, values, times, values))
        axes.set_title(f"F = {forcing}")
    panels[0].set_ylabel("time")
    return figure


def _spectra_by_forcing(seed: int) -> "Figure":
    figure, (axes,) = canvas.panels(1, 1, 6.5, 3.8)
    for forcing in _FORCINGS:
        _draw_spectrum(axes, _free_ensemble(forcing, seed), label=f"F = {forcing}")
    axes.set_title("K = 1000, t = 48.8")
    return figure


def _ratios(seed: int) -> "tuple[Figure, Figure]":
    cell, sigma, steps = Cell(8, 2, 20), 0.3, 15
    method = ETKF(halfwidth=7, inflation=1.15, smoothing=sigma)
    cycles = [round(time / (steps * cell.model.dt)) for time in _RATIO_TIMES]
    run = twin_experiment(
        cell.model, method, **cell.twin, steps=steps, cycles=cycles[-1], seed=seed, save="ensemble"
    )
    figures = []
    for lag, name in enumerate(("variance", "covariance with the next point")):
        figure, panels = canvas.panels(2, 2, 5, 2.4, sharex=True, sharey=True)
        for axes, time, cycle in zip(panels, _RATIO_TIMES, cycles):
            prior = cell.model.advance(run.saved["ensemble"][cycle - 2], steps)
            after, before = (_covariance(e, lag) for e in (smooth_spectrum(prior, sigma), prior))
            axes.plot(after / before, ".-", lw=0.7, markersize=3)
            axes.axhline(1, color="black", lw=0.8)
            axes.set_title(f"t = {time}")
            if lag:  # a covariance near zero makes the ratio as large as it likes
                axes.set_yscale("symlog", linthresh=3, linscale=2)
        figure.supxlabel("grid point")
        figure.suptitle(f"Prior {name}, after over before (F = 8, K = 20, 50%, sigma = {sigma})")
        figures.append(figure)
    return figures[0], figures[1]


def _covariance(ensemble: Array, lag: int) -> Array:
    perturbations = ensemble - ensemble.mean(axis=0)
    return (perturbations * np.roll(perturbations, -lag, axis=1)).sum(axis=0)
