"""Plots of a model's predictions and errors."""

from typing import Any

import torch
from gpytorch.models import ExactGP
from matplotlib.axes import Axes

from gpsparse import analysis
from gpsparse._checks import per_axis
from gpsparse.grids.grid import SparseGrid
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import SparseGridGP
from gpsparse.plot.common import Names, axes_or_new, draw_band, name_of, span


@torch.no_grad()
def slice(
    model: ExactGP,
    axis: int | str,
    *,
    through: Any = None,
    output: int = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The posterior mean and 95% band along one axis, `through` a point.

    By default that is the point of level 0, which has the most runs in line with it.
    """
    ax, data, mode = axes_or_new(ax), posterior_of(model), model.training
    grid, axis = SparseGrid.from_layout(data.layout), data.layout.axis(axis)
    if through is None:
        point = data.layout.sorted(grid.points)[0]
    else:
        point = torch.tensor(per_axis(data.layout.box.in_order(through), grid.dim, "through"))
    line = span(data.layout, axis)
    x = point.repeat(len(line), 1)
    x[:, axis] = line
    posterior = model.likelihood(model.eval()(x))
    model.train(mode)
    mean, deviation = (
        (part.mT if data.outputs_last else part).reshape(-1, len(x))[output].cpu()
        for part in (posterior.mean, posterior.stddev)
    )
    draw_band(ax, x[:, axis], mean, deviation)
    others = torch.arange(grid.dim) != axis
    on_line = (grid.points[:, others] == point[others]).all(1)
    if on_line.any():
        values = data.targets.reshape(-1, data.targets.shape[-1])[output, : len(grid)].cpu()
        ax.plot(grid.points[on_line, axis], values[on_line], "k.", label="runs")
    ax.set(xlabel=name_of(data.layout.names if names is None else names, axis), ylabel="y")
    ax.legend()
    return ax


def leave_one_out(result: analysis.LeaveOneOut, *, output: int = 0, ax: Axes | None = None) -> Axes:
    """Leave-one-out errors against their predicted size. About 95% should lie below the line."""
    ax = axes_or_new(ax)
    errors, variances = (part.reshape(len(part), -1)[:, output].abs().cpu() for part in result)
    shown = errors > 0
    deviations = variances[shown].sqrt()
    ax.loglog(deviations, errors[shown], ".", markersize=3, alpha=0.6)
    ends = deviations.sort().values[[0, -1] if shown.any() else []]
    ax.plot(ends, 1.96 * ends, "k--", label="1.96 standard deviations")
    ax.set(xlabel="predicted standard deviation", ylabel="|leave-one-out residual|")
    ax.legend()
    return ax


def convergence(model: SparseGridGP, *, ax: Axes | None = None) -> Axes:
    """The estimated error against the number of runs, for a model from `emulate`."""
    if not isinstance(model, SparseGridGP) or model.history is None:
        raise ValueError("`model` needs a `history`; it has none. Pass a model from `emulate`.")
    ax = axes_or_new(ax)
    ax.loglog(model.history.points, model.history.errors, "o-")
    ax.set(xlabel="runs", ylabel="estimated relative error")
    return ax
