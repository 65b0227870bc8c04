"""Plots of a fit's hyperparameters."""

import numpy as np
from matplotlib.axes import Axes

from gpsparse import analysis
from gpsparse.fitting.result import FitResult
from gpsparse.plot.common import Names, axes_or_new, label_inputs, name_of


def lengthscales(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Fitted log₂(λ / width) ± one standard error, beside the design's and suggested penalties."""
    ax, positions = axes_or_new(ax), np.arange(result.grid.dim)
    ax.bar(
        positions - 0.2, result.grid.penalties.numpy(), 0.4, color="0.75", label="design's penalty"
    )
    ax.bar(positions + 0.2, result.penalties.numpy(), 0.4, label="suggested penalty")
    exponents, errors = result.exponents.numpy(), result.uncertainty.errors()
    flagged = np.array([bool(flag) for flag in result.flags])
    for shown, marker, label in ((~flagged, "ko", "log₂(λ / width)"), (flagged, "rx", "flagged")):
        if shown.any():
            ax.plot(positions[shown] + 0.2, exponents[shown], marker, label=label)
    if errors is not None:
        x, y, spread = (part[~flagged] for part in (positions + 0.2, exponents, errors.numpy()))
        ax.errorbar(x, y, spread, fmt="none", color="k", capsize=4, label="± standard error")
    label_inputs(ax, result.names, result.grid.dim)
    ax.set_ylabel("p")
    ax.legend()
    return ax


def scan(result: analysis.Scan, *, names: Names = None, ax: Axes | None = None) -> Axes:
    """A likelihood scan, as the loss from its best value: a curve, or a map for a pair of axes."""
    ax, penalties = axes_or_new(ax), result.penalties.numpy()
    loss = (result.log_likelihood.max() - result.log_likelihood).numpy()
    labels = [name_of(names, axis) for axis in result.axes]
    if len(result.axes) == 1:
        ax.plot(penalties, loss, "o-", markersize=3, label=labels[0])
        ax.set_yscale("symlog", linthresh=1)
        ax.set(xlabel="p = log₂(λ / width)", ylabel="log likelihood below the best")
        ax.legend()
        return ax
    mesh = ax.pcolormesh(penalties, penalties, 1 + loss.T, norm="log", cmap="viridis_r")
    ax.plot(*penalties[list(np.unravel_index(loss.argmin(), loss.shape))], "r+", markersize=10)
    ax.figure.colorbar(mesh, ax=ax, label="1 + log likelihood below the best")
    ax.set(xlabel=f"p of {labels[0]}", ylabel=f"p of {labels[1]}")
    return ax
