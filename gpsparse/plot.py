"""Plots. Each function draws on `ax`, or on new axes, and returns them. Needs the `plot` extra."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NotPSDError

from gpsparse import analysis
from gpsparse._checks import per_axis, positive_integer, positive_per_axis
from gpsparse.core.design import checked_gains, design_for
from gpsparse.fitting.result import FitResult
from gpsparse.grids.grid import SparseGrid
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import SparseGridGP

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("gpsparse.plot needs matplotlib. Run `pip install matplotlib`.") from error

__all__ = [
    "convergence",
    "design",
    "expected_error",
    "leave_one_out",
    "lengthscales",
    "scan",
    "slice",
    "sobol",
]

Names = Sequence[str] | None


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _name(names: Names, axis: int) -> str:
    return f"x{axis}" if names is None else names[axis]


def _label_inputs(ax: Axes, names: Names, dim: int) -> None:
    shown = range(0, dim, -(-dim // 20))
    ax.set_xticks(shown, [_name(names, axis) for axis in shown], rotation=90 * (dim > 10))


def design(
    grid: SparseGrid, axes: Sequence[int] = (0, 1), *, names: Names = None, ax: Axes | None = None
) -> Axes:
    """A design's points, projected on two axes."""
    ax, shown = _axes(ax), list(axes)[: grid.dim]
    points = grid.points[:, shown].unique(dim=0).numpy()
    heights = points[:, 1] if len(shown) > 1 else np.zeros(len(points))
    ax.scatter(
        points[:, 0], heights, s=np.clip(3000 / len(points), 1, 20), linewidths=0, clip_on=False
    )
    ax.set(xlim=grid.bounds[:, shown[0]].tolist(), xlabel=_name(names, shown[0]))
    if len(shown) > 1:
        ax.set(ylim=grid.bounds[:, shown[1]].tolist(), ylabel=_name(names, shown[1]))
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
    gains, width = checked_gains(layout, lengthscales, nu), layout.box.width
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
    ax = _axes(ax)
    for label, build in kinds.items():
        errors = {}
        with suppress(NotPSDError):  # The curve ends where float64 does.
            for budget in budgets:
                grid = build(max_points=budget, **inputs)
                errors[len(grid)] = scale * math.sqrt(gains.left_by(grid.layout.index_set))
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
    ax, positions = _axes(ax), np.arange(result.grid.dim)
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
    _label_inputs(ax, result.names, result.grid.dim)
    ax.set_ylabel("p")
    ax.legend()
    return ax


def scan(result: analysis.Scan, *, names: Names = None, ax: Axes | None = None) -> Axes:
    """A likelihood scan, as the loss from its best value: a curve, or a map for a pair of axes."""
    ax, penalties = _axes(ax), result.penalties.numpy()
    loss = (result.log_likelihood.max() - result.log_likelihood).numpy()
    labels = [_name(names, axis) for axis in result.axes]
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
    model: ExactGP,
    axis: int,
    *,
    through: Any = None,
    output: int = 0,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The posterior mean and 95% band along one axis, `through` a point.

    By default that is the point of level 0, which has the most runs in line with it.
    """
    ax, data, mode = _axes(ax), posterior_of(model), model.training
    grid = SparseGrid.from_layout(data.layout)
    if through is None:
        point = data.layout.sorted(grid.points)[0]
    else:
        point = torch.tensor(per_axis(through, grid.dim, "through"))
    x = point.repeat(401, 1)
    x[:, axis] = torch.linspace(grid.bounds[0, axis], grid.bounds[1, axis], len(x), dtype=x.dtype)
    posterior = model.likelihood(model.eval()(x))
    model.train(mode)
    mean, deviation = (
        (part.mT if data.outputs_last else part).reshape(-1, len(x))[output].cpu()
        for part in (posterior.mean, posterior.stddev)
    )
    (line,) = ax.plot(x[:, axis], mean, label="mean")
    band = mean - 1.96 * deviation, mean + 1.96 * deviation
    ax.fill_between(x[:, axis], *band, color=line.get_color(), alpha=0.25, linewidth=0, label="95%")
    others = torch.arange(grid.dim) != axis
    on_line = (grid.points[:, others] == point[others]).all(1)
    if on_line.any():
        values = data.targets.reshape(-1, data.targets.shape[-1])[output, : len(grid)].cpu()
        ax.plot(grid.points[on_line, axis], values[on_line], "k.", label="runs")
    ax.set(xlabel=_name(names, axis), ylabel="y")
    ax.locator_params(nbins=5)
    ax.legend()
    return ax


def sobol(
    indices: analysis.SobolIndices, *, output: int = 0, names: Names = None, ax: Axes | None = None
) -> Axes:
    """First-order and total Sobol' indices."""
    ax, dim = _axes(ax), indices.total.shape[-1]
    for shift, values, label in zip((-0.2, 0.2), indices, ("first order", "total")):
        ax.bar(np.arange(dim) + shift, values.reshape(-1, dim)[output].numpy(), 0.4, label=label)
    _label_inputs(ax, names, dim)
    ax.set_ylabel("share of the variance")
    ax.legend()
    return ax


def leave_one_out(result: analysis.LeaveOneOut, *, output: int = 0, ax: Axes | None = None) -> Axes:
    """Leave-one-out errors against their predicted size. About 95% should lie below the line."""
    ax = _axes(ax)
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
    ax = _axes(ax)
    ax.loglog(model.history.points, model.history.errors, "o-")
    ax.set(xlabel="runs", ylabel="estimated relative error")
    return ax
