"""The design that leaves the least posterior variance, on average over the inputs."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpsparse._checks import as_float64, positive_integer, positive_per_axis
from gpsparse.core.gains import Gains
from gpsparse.grids.grid import SparseGrid, penalties_for
from gpsparse.grids.growth import Block, Frontier
from gpsparse.grids.index_set import SIZE_LIMIT, IndexSet, most_points, require_size
from gpsparse.grids.layout import Floats, Layout
from gpsparse.grids.rules import RuleLike

# Within these log₂(λ / width), every level of every rule can be factorised.
_EXPONENTS = -50, 60
# A running difference of variances is recomputed once it has lost this share of its start.
_TRUSTED_FALL = 1e-4
# The forecast groups blocks into this many classes, by their gain per point.
_CLASSES = 2048


def design_for(
    lengthscales: Any,
    nu: Any = 2.5,
    *,
    max_points: int | None = None,
    tol: float | None = None,
    lower: Any = None,
    upper: Any = None,
    inputs: Mapping[str, Any] | None = None,
    rule: RuleLike = "uniform",
    size_limit: float = SIZE_LIMIT,
) -> SparseGrid:
    """The design for a kernel, chosen to minimise `analysis.expected_error`.

    Blocks are added greedily, by the posterior variance that they remove per point, averaged over
    the box. That is the criterion of CGGP (Plumlee, Erickson and others). No runs are needed, and
    the cost follows the number of blocks, not N.

    Args:
        lengthscales: λ, one per axis, in the units of the box.
        nu: ν, a scalar or one per axis.
        max_points: The budget. Give this or `tol`.
        tol: Stop at the first block that brings the expected error to this or below. Like that
            error, it is in units of the prior's standard deviation.

    The other arguments are those of `SparseGrid`. As for `SparseGrid.from_lengthscales`, a kernel
    on the result starts with the nearest lengthscales 2^p × width, p ≥ 0.

    Raises:
        ValueError: If no design within `size_limit` and the rule's levels reaches `tol`.
    """
    dim = positive_integer(as_float64(lengthscales, "lengthscales").numel(), "len(lengthscales)")
    start = SparseGrid(dim, 0, lower=lower, upper=upper, inputs=inputs, rule=rule)
    return optimal_grid(
        start.layout, lengthscales, nu, max_points=max_points, tol=tol, size_limit=size_limit
    )


def optimal_grid(
    like: Layout,
    lengthscales: Any,
    nu: Any,
    *,
    max_points: int | None = None,
    tol: float | None = None,
    size_limit: float = SIZE_LIMIT,
) -> SparseGrid:
    """`design_for`, with the inputs and rules of another design."""
    if (max_points is None) == (tol is None):
        raise ValueError(
            f"Exactly one of `max_points` and `tol` is needed; got max_points={max_points} and "
            f"tol={tol}."
        )
    relative = _relative(like, lengthscales)
    gains = checked_gains(like, lengthscales, nu)
    frontier = Frontier(IndexSet(np.zeros((1, like.dim), dtype=np.int16), like.rules))
    if tol is None:
        budget = positive_integer(max_points, "max_points")
        require_size(budget, like.dim, size_limit)
        for _ in best_blocks(frontier, gains, like, budget):
            pass
        index_set = IndexSet(frontier.levels(), like.rules)
    else:
        tol = float(positive_per_axis(tol, 1, "tol")[0])
        index_set = _grown_to(tol, frontier, gains, like, most_points(like.dim, size_limit))
    layout = replace(like, index_set=index_set, penalties=penalties_for(relative), order=None)
    return SparseGrid.from_layout(layout)


def checked_gains(layout: Layout, lengthscales: Any, nu: Any) -> Gains:
    """From a user's arguments, each a scalar or one value per axis."""
    nu = positive_per_axis(nu, layout.dim, "nu", finite=False).tolist()
    return Gains(layout, nu, _relative(layout, lengthscales))


def _relative(layout: Layout, lengthscales: Any) -> Floats:
    lengthscales = layout.box.in_order(lengthscales)
    relative = positive_per_axis(lengthscales, layout.dim, "lengthscales") / layout.box.width
    outside = np.log2(relative) != np.log2(relative).clip(*_EXPONENTS)
    if outside.any():
        axis = int(outside.argmax())
        raise ValueError(
            f"`lengthscales` needs values between 2^{_EXPONENTS[0]} and 2^{_EXPONENTS[1]} widths "
            f"of the box; got {relative[axis]:.3g} for {layout.names[axis]}. Check its units."
        )
    return relative


def best_blocks(
    frontier: Frontier, gains: Callable[[Block], float], layout: Layout, budget: float
) -> Iterator[Block]:
    """Grow a frontier by the gain per point, given log `gains`. Yields each block that joins."""

    def score(block: Block) -> tuple[float]:
        return (gains(block) - math.log(frontier.size_of(block)),)

    opening = [
        -round(score(((axis, 1),))[0], 6) if rule.max_level else math.inf
        for axis, rule in enumerate(layout.rules)
    ]
    ranks = np.argsort(np.argsort(opening, kind="stable")).tolist()
    return frontier.additions(score, budget, ranks)


def _grown_to(
    tol: float, frontier: Frontier, gains: Gains, layout: Layout, limit: float
) -> IndexSet:
    def out_of_reach(error: float) -> ValueError:
        return ValueError(
            f"`tol` needs to be at least about {error:.2g}, the least expected error within "
            f"{limit:,.0f} points and the levels that the rule and ν allow; got {tol:g}. Raise "
            "`tol` or `size_limit`, use another rule, or pass `max_points`."
        )

    if (least := _least_error(gains, layout, limit, enough=tol)) > tol:
        raise out_of_reach(least)
    blocks, first = best_blocks(frontier, gains, layout, limit), gains.first()
    while True:
        index_set = IndexSet(frontier.levels(), layout.rules)
        variance = gains.left_by(index_set)
        if math.sqrt(variance) <= tol:
            return index_set
        goal, count = max(tol**2, _TRUSTED_FALL * variance), len(frontier.blocks)
        for block in blocks:
            variance -= first * math.exp(gains(block))
            if variance <= goal:
                break
        if len(frontier.blocks) == count:
            raise out_of_reach(math.sqrt(variance))


def _least_error(gains: Gains, layout: Layout, limit: float, enough: float) -> float:
    """A forecast of the error at `limit` points, or any reachable error that is small `enough`."""
    # The last depth is beyond the range of float64.
    for depth in np.geomspace(2, 1500, 18):
        points, variances = _forecast(gains, layout, depth)
        error = math.sqrt(np.interp(limit, points, variances))
        if error <= enough or points[-1] >= limit:
            break
    return error


def _forecast(gains: Gains, layout: Layout, depth: float) -> tuple[Floats, Floats]:
    """N and the mean variance along the greedy order, until the gain per point falls by e^depth.

    No block is listed. A block's cost, the log of that fall, is a sum over its axes, so the totals
    of points and gains in each class of cost are convolutions of the axes' own.
    """
    totals = np.zeros((2, _CLASSES))
    totals[:, 0], beyond = 1, 0.0
    for axis, rule in enumerate(layout.rules):
        costs = [0.0]
        for level in range(1, rule.max_level + 1):
            # A level cannot join before the one below it.
            cost = max(costs[-1], math.log(rule.count(level)) - gains(((axis, level),)))
            if cost >= depth:
                break
            costs.append(cost)
        *removed, left = gains.increments(axis, len(costs) - 1)
        before, totals = totals, np.zeros_like(totals)
        beyond += left * before[1].sum()
        for level, cost in enumerate(costs):
            kept = _CLASSES - int(_CLASSES * cost / depth)
            totals[:, -kept:] += before[:, :kept] * [[float(rule.count(level))], [removed[level]]]
            beyond += removed[level] * before[1, kept:].sum()
        totals = totals.clip(max=1e250)  # Counts of points would overflow.
    later = np.append(totals[1, ::-1].cumsum()[::-1], 0)
    return np.append(0, totals[0].cumsum()), beyond + later
