"""A calibration's misfit, and its prior against its posterior."""

from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .._calibration.history import History
from .canvas import as_text, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = {"prior": "0.6", "posterior": "C0"}
_MOST_VALUES = 500


def draw(history: History) -> "Figure":
    count = 2 + len(history.labels)
    columns = count if count <= 4 else 3 if count in (5, 6, 9) else 4
    figure, axes = panels(-(-count // columns), columns, 3.4, 2.6)
    with np.errstate(all="ignore"):
        _misfit(axes[0], history)
        _predictions(axes[1], history)
        each = zip(axes[2:], history.labels, history.logs, history.prior_sample, history.sample)
        for own, label, is_log, prior, posterior in each:
            _histograms(own, is_log, prior, posterior)
            own.set_xlabel(as_text(label))
    for own in axes[count:]:
        own.remove()
    return figure


def _misfit(axes: "Axes", history: History) -> None:
    axes.semilogy(history.misfit, "o-")
    axes.axhline(1, color="k", linestyle=":", linewidth=1)
    axes.set(xlabel="iteration", ylabel="normalized misfit")
    axes.locator_params(axis="x", integer=True)


def _predictions(axes: "Axes", history: History) -> None:
    at = np.flatnonzero(~np.isnan(history.values))
    at = at[:: -(-len(at) // _MOST_VALUES)]
    for (name, colour), own in zip(
        _COLOURS.items(), (history.prior_predictions, history.predictions)
    ):
        low, high = np.percentile(own[:, at], [5, 95], axis=0)
        axes.vlines(
            at, low, high, colors=colour, linewidth=np.clip(150 / len(at), 1, 6), label=name
        )
    axes.plot(at, history.values[at], "k.", markersize=3, label="observed")
    axes.set(xlabel="observation", ylabel="predicted value (5 to 95%)")
    axes.locator_params(axis="x", integer=True)
    axes.legend(fontsize="x-small")


def _histograms(axes: "Axes", is_log: bool, prior: Array, posterior: Array) -> None:
    both = np.concatenate([prior, posterior])
    edges = np.histogram_bin_edges(np.log(both) if is_log else both, 25)
    edges = np.exp(edges) if is_log else edges
    for colour, own in zip(_COLOURS.values(), (prior, posterior)):
        axes.hist(own.clip(edges[0], edges[-1]), edges.tolist(), color=colour, alpha=0.7)
    axes.set(xscale="log" if is_log else "linear", ylabel="members")
