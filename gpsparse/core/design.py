"""The design that leaves the least posterior variance, on average over the inputs.

Adding a block m to a design lowers that mean variance by ∏ⱼ ∫Δⱼ(mⱼ), whichever other blocks are
present. This is the block's *variance reduction*, and `VarianceReductions` computes it from
one-dimensional tables.

`best_blocks` adds blocks greedily, by their reduction per point. `design_for` uses it to build a
design from nothing, up to a budget or a tolerance. `enlarge` uses it to extend a design, for the
terms of a sample path.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError

from gpsparse._checks import as_float64, positive_integer, positive_per_axis
from gpsparse.axes.factors import MAX_DENSE_NODES
from gpsparse.axes.matern import MARKOV_SMOOTHNESS
from gpsparse.core.cholesky import GridFactor, axis_factor
from gpsparse.core.moments import axis_rule, product_rate
from gpsparse.core.sweeps import excluded_sum
from gpsparse.grids.grid import SparseGrid, penalties_for
from gpsparse.grids.index_set import (
    SIZE_LIMIT,
    Block,
    Frontier,
    IndexSet,
    Integers,
    most_points,
    require_size,
)
from gpsparse.grids.layout import Layout
from gpsparse.grids.rules import CustomRule, Rule, RuleLike
from gpsparse.inputs.distributions import Floats

# For log₂(λ / width) in this range, every level of every rule can be factorised.
_EXPONENTS = -50, 60
# The variance that is left is tracked by subtraction, which loses digits. It is computed afresh
# once it has fallen to this fraction of its last exact value.
_TRUSTED_FALL = 1e-4
# `_forecast` sorts blocks into this many classes, by their variance reduction per point.
_CLASSES = 2048

# Building a table costs about the same for up to this many nodes, and up to this many axes at once.
_FIRST_NODES, _BATCH = 16, 64
# Among this many evenly spaced nodes, the ends change the variance in the middle by under 1e-5 of
# it.
_TEMPLATE_NODES = 65
# The quadrature resolves kernels up to this rate. A narrower kernel explains under 1% of the
# variance, whatever the nodes.
_FASTEST_RATE = 1e5
# If ν is not a half-integer, a variance is found by subtraction from 1, so rounding hides any that
# is smaller than this.
_LEAST_DIFFERENCE = 1e-15

# `enlarge` stops at this many times the design's points, or at this many new points if that is
# more. So few points cost little beside the axes' own basis functions.
_GROWTH, _FEW_POINTS = 4, 2000
# A few blocks can hold nearly all of the mean variance, yet little of the variance in places where
# it is small. So `enlarge` always goes on to this many times the points, and this many new points.
_LEAST_GROWTH, _LEAST_POINTS = 2, 300


class _Table(NamedTuple):
    """For each level of one axis: the mean variance that it removes, and that is left after it."""

    removed: Floats
    left: Floats


class _Axis(NamedTuple):
    """All that a table depends on."""

    rule: Rule
    nu: float
    distribution: Hashable
    lengthscale: float


class VarianceReductions:
    """The variance reduction ∏ⱼ ∫Δⱼ(mⱼ) of any block m, from tables that are built as needed.

    Δⱼ(m) is the variance that level m removes along axis j, at output scale 1. Of `layout`, only
    the rules and the distributions of the inputs matter.
    """

    def __init__(self, layout: Layout, nu: Sequence[float], relative_lengthscale: Floats) -> None:
        self._layout = layout
        distributions = layout.inputs.coordinate_distributions
        self._axes = list(
            map(_Axis, layout.rules, nu, distributions, relative_lengthscale.tolist())
        )
        self._tables: dict[_Axis, _Table] = {}
        self._unusable: dict[_Axis, int] = {}
        self._logs = [[0.0] for _ in nu]

    def __call__(self, block: Block) -> float:
        """log(a block's reduction / the first block's), or −∞ if float64 cannot factorise it."""
        return sum(self._log_reduction(axis, level) for axis, level in block)

    def _log_reduction(self, axis: int, level: int) -> float:
        if level >= len(self._logs[axis]):
            logs = np.log(self._table(axis, level).removed.clip(min=1e-300))
            self._logs[axis] = (logs - logs[0]).tolist()
        return self._logs[axis][level] if level < len(self._logs[axis]) else -math.inf

    def increments(self, axis: int, top: int) -> Floats:
        """∫Δ(0), ..., ∫Δ(top), and then the mean variance that is left: (top + 2,)."""
        removed, left = self._table(axis, top)
        if top >= len(removed):
            _, nu, _, lengthscale = self._axes[axis]
            raise NotPSDError(
                f"Axis {axis} cannot be factorised in float64 at level {top}, with ν = {nu:g} and "
                f"λ / width = {lengthscale:.3g}. Use ν in {MARKOV_SMOOTHNESS}, or a shorter "
                "lengthscale, or a lower level."
            )
        return np.append(removed[: top + 1], left[top])

    def first(self) -> float:
        """The variance reduction of the first block, by which `__call__` divides."""
        return math.prod(self.increments(axis, 0)[0] for axis in range(len(self._axes)))

    def left_by(self, index_set: IndexSet) -> float:
        """A design's mean posterior variance: the reductions of all the blocks that it lacks."""
        tops = enumerate(index_set.tops.tolist())
        increments = [torch.from_numpy(self.increments(axis, top)) for axis, top in tops]
        return float(excluded_sum(index_set, increments))

    def _table(self, axis: int, level: int) -> _Table:
        """A table up to `level` or beyond, unless that level cannot be factorised."""
        key = self._axes[axis]
        if key not in self._tables and key.nu in MARKOV_SMOOTHNESS:
            self._start_alike(key)
        table = self._tables.get(key, _Table(np.zeros(0), np.zeros(0)))
        if len(table.removed) <= level < self._unusable.get(key, math.inf):
            for top in dict.fromkeys((_look_ahead(key.rule, level), level)):
                with suppress(NotPSDError):
                    self._tables[key] = self._extended(axis, table, top)
                    return self._tables[key]
            self._unusable[key] = level
        return table

    def _start_alike(self, key: _Axis) -> None:
        """Build the first tables of this axis and of others with its rule and ν, as one batch."""
        alike = {
            other: axis
            for axis, other in enumerate(self._axes)
            if other[:2] == key[:2] and other not in self._tables
        }
        batch = [key, *(other for other in alike if other != key)][:_BATCH]
        with suppress(NotPSDError):
            tables = self._integrated([alike[other] for other in batch], _look_ahead(key.rule, 0))
            self._tables.update(zip(batch, tables))

    def _extended(self, axis: int, table: _Table, top: int) -> _Table:
        """An axis's `table`, continued to level `top`: by a template where the nodes allow one."""
        rule, nu, distribution, lengthscale = self._axes[axis]
        template = int((rule.counts(top).cumsum() <= _TEMPLATE_NODES).sum()) - 1
        if top == template or not rule.bisects or distribution is not None:
            return self._integrated([axis], top)[0]
        if nu not in MARKOV_SMOOTHNESS:
            axis_factor(rule, top, nu, lengthscale)  # Raises if a model could not use this level.
        if len(table.left) <= template:
            (table,) = self._integrated([axis], template)
        levels = np.arange(len(table.left), top + 1)
        left = np.append(table.left, self._left_by_template(axis, template, levels))
        return _Table(np.append(table.removed, left[levels - 1] - left[levels]), left)

    def _quadrature(self, axis: int, top: int, lengthscale: float) -> tuple[Floats, Floats]:
        rule, nu, _, _ = self._axes[axis]
        rate = min(product_rate(nu, lengthscale), _FASTEST_RATE)
        return axis_rule(self._layout, axis, rule.nodes(top), rate)

    def _integrated(self, axes: list[int], top: int) -> list[_Table]:
        """The tables of axes that share a rule and ν, by quadrature on every cell."""
        rule, nu, _, _ = self._axes[axes[0]]
        lengthscales = [self._axes[axis].lengthscale for axis in axes]
        rules = [self._quadrature(axis, top, length) for axis, length in zip(axes, lengthscales)]
        return [
            _Table(row[:-1], row[:0:-1].cumsum()[::-1])
            for row in _mean_increments(rule, top, nu, lengthscales, rules)
        ]

    def _left_by_template(self, axis: int, template: int, levels: Integers) -> Floats:
        """The mean variance after each of these levels, at a cost that does not grow with them.

        With s times as many cells, an evenly spaced axis is the template at lengthscale s λ, cut
        open in the middle and filled with copies of its middle cell.
        """
        rule, nu, _, lengthscale = self._axes[axis]
        stretches, spacing = 2.0 ** (levels - template), np.diff(np.sort(rule.nodes(template)))[0]
        points, weights = self._quadrature(axis, template, lengthscale * stretches[0])
        middle = weights * ((points > 0) & (points < spacing)) / spacing
        rules = [(points, weights / s + middle * (1 - 1 / s)) for s in stretches]
        return _mean_increments(rule, template, nu, lengthscale * stretches, rules)[:, -1]


def _look_ahead(rule: Rule, level: int) -> int:
    """How far to build a table that must reach `level`. Doubling keeps the rebuilds few."""
    top = level
    while top < rule.max_level and rule.size(top + 1) <= _FIRST_NODES + 2 * level:
        top += 1
    return top


def _mean_increments(
    rule: Rule,
    top: int,
    nu: float,
    lengthscales: Sequence[float] | Floats,
    quadratures: list[tuple[Floats, Floats]],
) -> Floats:
    """The mean variance increments of A axes, (A, top + 2), each with its own λ / width."""
    count = len(lengthscales)
    points, weights = torch.zeros(2, max(len(x) for x, _ in quadratures), count).double()
    for axis, (x, w) in enumerate(quadratures):
        points[: len(x), axis], weights[: len(x), axis] = torch.from_numpy(x), torch.from_numpy(w)
    layout = Layout.of_axis(rule, top, copies=count)
    factor = GridFactor(layout, [nu] * count, points.new_tensor(lengthscales))
    totals = np.zeros((count, top + 2))
    rows = max(2**20 // factor.axes.table_rows, 1)  # Keeps the table of basis functions to 8 MB.
    for x, w in zip(points.split(rows), weights.split(rows)):
        totals += np.einsum(
            "alm,ma->al", [part.numpy() for part in factor.increments(x)], w.numpy()
        )
    if nu not in MARKOV_SMOOTHNESS:
        totals[:, -1] = totals[:, -1].clip(min=_LEAST_DIFFERENCE)
    return totals


def checked_reductions(layout: Layout, lengthscales: Any, nu: Any) -> VarianceReductions:
    """`VarianceReductions` for a user's λ and ν, each a scalar or one value per axis."""
    nu = layout.inputs.in_order(nu, "nu")
    nu = positive_per_axis(nu, layout.dim, "nu", finite=False).tolist()
    return VarianceReductions(layout, nu, _relative(layout, lengthscales))


def _relative(layout: Layout, lengthscales: Any) -> Floats:
    """λ / width, (d,), from a user's lengthscales."""
    lengthscales = layout.inputs.in_order(lengthscales)
    relative = positive_per_axis(lengthscales, layout.dim, "lengthscales") / layout.inputs.width
    outside = np.log2(relative) != np.log2(relative).clip(*_EXPONENTS)
    if outside.any():
        axis = int(outside.argmax())
        raise ValueError(
            f"`lengthscales` needs values between 2^{_EXPONENTS[0]} and 2^{_EXPONENTS[1]} widths "
            f"of the box; got {relative[axis]:.3g} for {layout.inputs.names[axis]}. Check its "
            "units."
        )
    return relative


def best_blocks(
    frontier: Frontier, reductions: Callable[[Block], float], layout: Layout, budget: float
) -> Iterator[Block]:
    """Add blocks to a frontier by their variance reduction per point, and yield each in turn.

    Ties go to the axes whose first level removes the most.
    """

    def score(block: Block) -> tuple[float]:
        return (reductions(block) - math.log(frontier.size_of(block)),)

    opening = [
        -round(score(((axis, 1),))[0], 6) if rule.max_level else math.inf
        for axis, rule in enumerate(layout.rules)
    ]
    ranks = np.argsort(np.argsort(opening, kind="stable")).tolist()
    return frontier.additions(score, budget, ranks)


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
    if max_points is not None:  # With very many inputs, even the first point takes a while.
        require_size(positive_integer(max_points, "max_points"), dim, size_limit)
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
    reductions = checked_reductions(like, lengthscales, nu)
    frontier = Frontier(IndexSet(np.zeros((1, like.dim), dtype=np.int16), like.rules))
    if tol is None:
        budget = positive_integer(max_points, "max_points")
        require_size(budget, like.dim, size_limit)
        for _ in best_blocks(frontier, reductions, like, budget):
            pass
        index_set = IndexSet(frontier.levels(), like.rules)
    else:
        tol = float(positive_per_axis(tol, 1, "tol")[0])
        index_set = _grown_to(tol, frontier, reductions, like, most_points(like.dim, size_limit))
    layout = replace(like, index_set=index_set, penalties=penalties_for(relative), order=None)
    return SparseGrid.from_layout(layout)


def _grown_to(
    tol: float, frontier: Frontier, reductions: VarianceReductions, layout: Layout, limit: float
) -> IndexSet:
    """Add the best blocks until the expected error is at most `tol`, within `limit` points."""

    def out_of_reach(error: float) -> ValueError:
        return ValueError(
            f"`tol` needs to be at least about {error:.2g}, the least expected error within "
            f"{limit:,.0f} points and the levels that the rule and ν allow; got {tol:g}. Raise "
            "`tol` or `size_limit`, use another rule, or pass `max_points`."
        )

    if (least := _least_error(reductions, layout, limit, enough=tol)) > tol:
        raise out_of_reach(least)
    blocks, first = best_blocks(frontier, reductions, layout, limit), reductions.first()
    while True:
        index_set = IndexSet(frontier.levels(), layout.rules)
        variance = reductions.left_by(index_set)
        if math.sqrt(variance) <= tol:
            return index_set
        goal, count = max(tol**2, _TRUSTED_FALL * variance), len(frontier.blocks)
        for block in blocks:
            variance -= first * math.exp(reductions(block))
            if variance <= goal:
                break
        if len(frontier.blocks) == count:
            raise out_of_reach(math.sqrt(variance))


def _least_error(
    reductions: VarianceReductions, layout: Layout, limit: float, enough: float
) -> float:
    """Forecast the error at `limit` points. It stops early at an error that is small `enough`."""
    # The last depth is beyond the range of float64.
    for depth in np.geomspace(2, 1500, 18):
        points, variances = _forecast(reductions, layout, depth)
        error = math.sqrt(np.interp(limit, points, variances))
        if error <= enough or points[-1] >= limit:
            break
    return error


def _forecast(
    reductions: VarianceReductions, layout: Layout, depth: float
) -> tuple[Floats, Floats]:
    """N and the mean variance as blocks join, until the reduction per point falls by e^depth.

    No block is listed. Call the log of that fall a block's *cost*, and sort blocks into classes by
    it. The cost is a sum over the axes, so each class's total points and total reduction are
    convolutions of the axes' own.
    """
    totals = np.zeros((2, _CLASSES))
    totals[:, 0], beyond = 1, 0.0
    for axis, rule in enumerate(layout.rules):
        costs = [0.0]
        for level in range(1, rule.max_level + 1):
            # A level cannot join before the one below it.
            cost = max(costs[-1], math.log(rule.count(level)) - reductions(((axis, level),)))
            if cost >= depth:
                break
            costs.append(cost)
        *removed, left = reductions.increments(axis, len(costs) - 1)
        before, totals = totals, np.zeros_like(totals)
        beyond += left * before[1].sum()
        for level, cost in enumerate(costs):
            kept = _CLASSES - int(_CLASSES * cost / depth)
            totals[:, -kept:] += before[:, :kept] * [[float(rule.count(level))], [removed[level]]]
            beyond += removed[level] * before[1, kept:].sum()
        totals = totals.clip(max=1e250)  # Counts of points would overflow.
    later = np.append(totals[1, ::-1].cumsum()[::-1], 0)
    return np.append(0, totals[0].cumsum()), beyond + later


class Enlargement(NamedTuple):
    """A larger design, whose sorted rows begin with those of the design that it extends.

    Attributes:
        left_out: Its mean posterior variance, as a fraction of the smaller design's.
    """

    layout: Layout
    left_out: float


def enlarge(
    layout: Layout,
    nu: tuple[float, ...],
    relative_lengthscale: Floats,
    left_out: float,
    most_nodes: float = math.inf,
) -> Enlargement:
    """Add the best blocks until only the share `left_out` of the variance remains, within limits.

    First, each axis gets further levels of its own. On a line through the runs, parallel to an
    axis, all the variance comes from that axis, however little it adds to the mean over the box.

    Args:
        most_nodes: No axis grows beyond this.
    """
    rules = [_continued(rule) for rule in layout.rules]
    layout = replace(layout, index_set=IndexSet(layout.index_set.levels, rules), order=None)
    reductions, frontier = (
        VarianceReductions(layout, nu, relative_lengthscale),
        Frontier(layout.index_set),
    )
    whole, first = reductions.left_by(layout.index_set), reductions.first()

    def reduction_if_allowed(block: Block) -> float:
        fits = all(rules[axis].size(level) <= most_nodes for axis, level in block)
        return reductions(block) if fits else -math.inf

    for axis, top in enumerate(layout.tops.tolist()):
        goal, rule = left_out * reductions.increments(axis, top)[-1], rules[axis]
        for level in range(top + 1, rule.max_level + 1):
            if reduction_if_allowed(((axis, level),)) == -math.inf:
                break
            frontier.add(((axis, level),))
            if reductions.increments(axis, level)[-1] <= goal or rule.size(level) > 2 * rule.size(
                top
            ):
                break
    added = frontier.blocks[len(layout.index_set.levels) :]
    left = whole - first * sum(math.exp(reductions(block)) for block in added)
    budget = max(_GROWTH * layout.size, layout.size + _FEW_POINTS)
    least = max(_LEAST_GROWTH * layout.size, layout.size + _LEAST_POINTS)
    for block in best_blocks(frontier, reduction_if_allowed, layout, budget):
        left -= first * math.exp(reductions(block))
        if left <= left_out * whole and frontier.size >= least:
            break
    return Enlargement(layout.with_levels(frontier.levels()), max(left / whole, 0) if whole else 0)


@lru_cache(maxsize=64)
def _continued(rule: Rule) -> Rule:
    """The rule, followed by levels that halve every gap: a design may have used up its own."""
    if rule.bisects:
        return rule
    levels = [rule.added(level) for level in range(rule.max_level + 1)]
    while 2 * len(edges := np.union1d(np.concatenate(levels), [-0.5, 0.5])) <= MAX_DENSE_NODES:
        wide = np.diff(edges) > 1e-8  # `CustomRule` needs distinct nodes.
        levels.append(((edges[1:] + edges[:-1]) / 2)[wide])
    return CustomRule(levels)
