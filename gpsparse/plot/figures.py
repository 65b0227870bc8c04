"""Plots of a design, of a fit, and of what a surrogate says."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from gpsparse import analysis
from gpsparse._checks import as_float64, per_axis, positive_integer, positive_per_axis
from gpsparse.core.design import checked_reductions, design_for
from gpsparse.fitting.result import FitResult
from gpsparse.grids.grid import SparseGrid
from gpsparse.inputs.space import Inputs
from gpsparse.models.gp import as_surrogate
from gpsparse.plot.drawing import Axes, Names, axes_or_new, draw_band, label_inputs, name_of, span
from gpsparse.surrogate import Prediction, Surrogate


def _busiest_point(inputs: Inputs, runs: Tensor) -> Tensor:
    """Each input's commonest value among the runs, or its median if no value is repeated."""
    medians = inputs.quantiles(runs.new_full((inputs.dim,), 0.5))
    commonest = runs.mode(0).values
    return torch.where((runs == commonest).sum(0) > 1, commonest, medians)


def design(
    grid: SparseGrid,
    axes: Sequence[int | str] = (0, 1),
    *,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """A design's points, projected on two axes."""
    ax, shown = (
        axes_or_new(ax),
        [grid.layout.inputs.index(axis) for axis in list(axes)[: grid.dim]],
    )
    names = grid.layout.inputs.names if names is None else names
    points = grid.points[:, shown].unique(dim=0).numpy()
    heights = points[:, 1] if len(shown) > 1 else np.zeros(len(points))
    ax.scatter(
        points[:, 0], heights, s=np.clip(3000 / len(points), 1, 20), linewidths=0, clip_on=False
    )
    ax.set(xlim=grid.bounds[:, shown[0]].tolist(), xlabel=name_of(names, shown[0]))
    if len(shown) > 1:
        ax.set(ylim=grid.bounds[:, shown[1]].tolist(), ylabel=name_of(names, shown[1]))
    ax.locator_params(nbins=5)
    ax.set_title(f"{len(grid):,} points")
    return ax


def expected_error(
    lengthscales: Any,
    nu: Any = 2.5,
    *,
    max_points: int = 10_000,
    tol: float | None = None,
    scale: float = 1,
    ax: Axes | None = None,
    **inputs: Any,
) -> Axes:
    """How many runs are needed: the expected error against N, for `design_for` and the paper's.

    Args:
        lengthscales, nu: As for `design_for`.
        max_points: Where the curves end.
        tol: An error to mark. The legend then gives the runs with which each curve gets below it.
        scale: The prior's standard deviation, √outputscale, for errors and `tol` in units of y.
        inputs: `lower`, `upper` and `rule`, as for `design_for`.
    """
    budgets = np.unique(np.geomspace(1, positive_integer(max_points, "max_points"), 25).round())
    scale = float(positive_per_axis(scale, 1, "scale")[0])
    layout = design_for(lengthscales, nu, max_points=1, **inputs).layout
    reductions, width = checked_reductions(layout, lengthscales, nu), layout.inputs.width
    # The paper's weights need a finite ν.
    finite = np.nan_to_num(per_axis(nu, layout.dim, "nu", finite=False), posinf=4.5)
    kinds: dict[str, Callable[..., SparseGrid]] = {
        "design_for": partial(design_for, lengthscales, nu),
        "DASG": partial(SparseGrid.from_lengthscales, lengthscales, finite),
        "LISG": partial(SparseGrid.from_lengthscales, lengthscales, 0.5),
        "ASG": partial(SparseGrid.from_lengthscales, width, finite),
        "ISG": partial(SparseGrid.from_lengthscales, width, 0.5),
    }
    if np.ptp(finite) == 0:  # Equal weights change nothing.
        del kinds["LISG"], kinds["ASG"]
    if tol is not None:
        goal = positive_per_axis(tol, 1, "tol")[0] / scale
        with suppress(ValueError):  # It may be out of reach.
            least = design_for(lengthscales, nu, tol=goal, size_limit=max_points, **inputs)
            budgets = np.union1d(budgets, len(least))
    ax = axes_or_new(ax)
    for label, build in kinds.items():
        errors = {}
        with suppress(NotPSDError):  # The curve ends where float64 does.
            for budget in budgets:
                grid = build(max_points=budget, **inputs)
                errors[len(grid)] = scale * math.sqrt(reductions.left_by(grid.layout.index_set))
        if enough := [size for size, error in errors.items() if tol and error <= tol]:
            label += f": {min(enough):,} runs"
        ax.loglog(list(errors), list(errors.values()), ".-", label=label)
    if tol is not None:
        ax.axhline(tol, color="k", linestyle=":")
    ax.set(xlabel="runs", ylabel="expected error")
    ax.legend()
    return ax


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


@torch.no_grad()
def slice(
    model: Surrogate | ExactGP,
    axis: int | str,
    *,
    through: Any = None,
    output: int = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The posterior mean and 95% band along one axis, `through` a point.

    By default that is the point with the most runs in line with it, or else the inputs' medians.
    """
    ax, surrogate = axes_or_new(ax), as_surrogate(model)
    inputs, (runs, values) = surrogate.inputs, (part.cpu() for part in surrogate.runs)
    axis, runs = inputs.index(axis), runs.double()
    if through is None:
        point = _busiest_point(inputs, runs)
    else:
        point = torch.tensor(per_axis(inputs.in_order(through), inputs.dim, "through"))
    line = span(inputs, axis)
    x = point.repeat(len(line), 1)
    x[:, axis] = line
    draw_band(ax, line, surrogate.predict(x), output)
    others = torch.arange(inputs.dim) != axis
    if (on_line := (runs[:, others] == point[others]).all(1)).any():
        shown = values.reshape(len(runs), -1)[on_line, output]
        ax.plot(runs[on_line, axis], shown, "k.", label="runs")
    ax.set(xlabel=name_of(inputs.names if names is None else names, axis), ylabel="y")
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


def convergence(model: Surrogate, *, ax: Axes | None = None) -> Axes:
    """The estimated error against the number of runs, for a model from `emulate`."""
    if (history := getattr(model, "history", None)) is None:
        raise ValueError("`model` needs a `history`; it has none. Pass a model from `emulate`.")
    ax = axes_or_new(ax)
    ax.loglog(history.points, history.errors, "o-")
    ax.set(xlabel="runs", ylabel="estimated relative error")
    return ax


def sobol(
    indices: analysis.SobolIndices | Surrogate | ExactGP,
    intervals: tuple[analysis.SobolIndices, analysis.SobolIndices] | None = None,
    *,
    output: int = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """First-order and total Sobol' indices, with the `intervals` of `analysis.sobol_intervals`.

    Given a model in place of the indices, it computes them and their 95% intervals.
    """
    if not isinstance(indices, analysis.SobolIndices):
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
    indices: Tensor | Surrogate | ExactGP,
    *,
    output: int = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of `analysis.second_order_indices`. Given a model, it computes them."""
    if not isinstance(indices, Tensor):
        names = as_surrogate(indices).inputs.names if names is None else names
        indices = analysis.second_order_indices(indices)
    ax, dim = axes_or_new(ax), indices.shape[-1]
    image = ax.imshow(indices.reshape(-1, dim, dim)[output].numpy(), vmin=0, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="share of the variance")
    label_inputs(ax, names, dim)
    ax.set_yticks(ax.get_xticks(), [label.get_text() for label in ax.get_xticklabels()])
    return ax


def main_effect(
    model: Surrogate | ExactGP,
    axis: int | str,
    values: Any = None,
    *,
    output: int = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The average of f over all other inputs, with its 95% band, at `values` or along the input."""
    inputs = as_surrogate(model).inputs
    axis = inputs.index(axis)
    x = span(inputs, axis) if values is None else as_float64(values, "values").flatten().sort()[0]
    effect = analysis.main_effect(model, axis, x)
    ax, name = axes_or_new(ax), name_of(inputs.names if names is None else names, axis)
    draw_band(ax, x, Prediction(effect.mean, lambda: effect.variance), output)
    ax.set(xlabel=name, ylabel=f"E[y | {name}]")
    ax.legend()
    return ax
