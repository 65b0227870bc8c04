"""Plots of designs, before any run."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError
from matplotlib.axes import Axes

from gpsparse._checks import per_axis, positive_integer, positive_per_axis
from gpsparse.core.design import checked_gains, design_for
from gpsparse.grids.grid import SparseGrid
from gpsparse.plot.common import Names, axes_or_new, name_of


def design(
    grid: SparseGrid,
    axes: Sequence[int | str] = (0, 1),
    *,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """A design's points, projected on two axes."""
    ax, shown = axes_or_new(ax), [grid.layout.axis(axis) for axis in list(axes)[: grid.dim]]
    names = grid.layout.names if names is None else names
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
    ax = axes_or_new(ax)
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
