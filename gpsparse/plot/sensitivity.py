"""Plots of which inputs matter, and how."""

from typing import Any

import numpy as np
from gpytorch.models import ExactGP
from matplotlib.axes import Axes
from torch import Tensor

from gpsparse import analysis
from gpsparse._checks import as_float64
from gpsparse.models.conditioning import posterior_of
from gpsparse.plot.common import Names, axes_or_new, draw_band, label_inputs, name_of, span


def sobol(
    indices: analysis.SobolIndices | ExactGP,
    intervals: tuple[analysis.SobolIndices, analysis.SobolIndices] | None = None,
    *,
    output: int = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """First-order and total Sobol' indices, with the `intervals` of `analysis.sobol_intervals`.

    Given a model in place of the indices, it computes them and their 95% intervals.
    """
    if isinstance(indices, ExactGP):
        intervals = intervals or analysis.sobol_intervals(indices)
        indices = analysis.sobol_indices(indices)
    ax, dim = axes_or_new(ax), indices.total.shape[-1]
    for field, (shift, label) in enumerate({-0.2: "first order", 0.2: "total"}.items()):
        positions = np.arange(dim) + shift
        values, *ends = (
            part[field].reshape(-1, dim)[output].numpy() for part in (indices, *(intervals or ()))
        )
        ax.bar(positions, values, 0.4, label=label)
        if ends:
            low, high = ends
            ax.errorbar(positions, low, [0 * low, high - low], fmt="none", color="k", capsize=3)
    label_inputs(ax, indices.names if names is None else names, dim)
    ax.set_ylabel("share of the variance")
    ax.legend()
    return ax


def second_order(
    indices: Tensor | ExactGP, *, output: int = 0, names: Names = None, ax: Axes | None = None
) -> Axes:
    """A map of `analysis.second_order_indices`. Given a model, it computes them."""
    if isinstance(indices, ExactGP):
        names = posterior_of(indices).layout.names if names is None else names
        indices = analysis.second_order_indices(indices)
    ax, dim = axes_or_new(ax), indices.shape[-1]
    image = ax.imshow(indices.reshape(-1, dim, dim)[output].numpy(), vmin=0, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="share of the variance")
    label_inputs(ax, names, dim)
    ax.set_yticks(ax.get_xticks(), [label.get_text() for label in ax.get_xticklabels()])
    return ax


def main_effect(
    model: ExactGP,
    axis: int | str,
    values: Any = None,
    *,
    output: int = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The average of f over all other inputs, with its 95% band, at `values` or along the input."""
    layout = posterior_of(model).layout
    axis = layout.axis(axis)
    x = span(layout, axis) if values is None else as_float64(values, "values").flatten().sort()[0]
    mean, variance = (
        part.reshape(len(x), -1)[:, output].cpu() for part in analysis.main_effect(model, axis, x)
    )
    ax, name = axes_or_new(ax), name_of(layout.names if names is None else names, axis)
    draw_band(ax, x, mean, variance.sqrt())
    ax.set(xlabel=name, ylabel=f"E[y | {name}]")
    ax.legend()
    return ax
