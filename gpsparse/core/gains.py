"""How much posterior variance a block removes, on average over the inputs."""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError

from gpsparse.axes.matern import MARKOV_SMOOTHNESS
from gpsparse.core.averages import axis_rule, law, product_rate
from gpsparse.core.cholesky import GridFactor, axis_factor
from gpsparse.core.sweeps import excluded_sum
from gpsparse.grids.growth import Block
from gpsparse.grids.index_set import IndexSet, Integers
from gpsparse.grids.layout import Floats, Layout
from gpsparse.grids.rules import Rule

# A table costs about the same up to this many nodes, and for up to this many axes at once.
_FIRST_NODES, _BATCH = 16, 64
# The middle of this many evenly spaced nodes feels the ends by less than 1e-5 of its variance.
_TEMPLATE_NODES = 65
# A kernel narrower than this resolves explains under 1% of the variance, whatever the nodes.
_FASTEST_RATE = 1e5
# Without the Markov form, a variance is a difference from 1, and rounding hides anything smaller.
_LEAST_DIFFERENCE = 1e-15


class _Table(NamedTuple):
    """One axis, level by level: the mean variance that it removes, and that is then left."""

    removed: Floats
    left: Floats


class _Axis(NamedTuple):
    """All that a table depends on."""

    rule: Rule
    nu: float
    law: Hashable
    lengthscale: float


class Gains:
    """∏ⱼ ∫Δⱼ(mⱼ) for any block m, from one-dimensional tables that are built as needed.

    Δⱼ(m) is the variance that level m removes along axis j, at output scale 1. Of `layout`, only
    the rules and the law of the inputs matter.
    """

    def __init__(self, layout: Layout, nu: Sequence[float], relative_lengthscale: Floats) -> None:
        self._layout = layout
        laws = (law(layout, axis) for axis in range(layout.dim))
        self._axes = list(map(_Axis, layout.rules, nu, laws, relative_lengthscale.tolist()))
        self._tables: dict[_Axis, _Table] = {}
        self._unusable: dict[_Axis, int] = {}
        self._logs = [[0.0] for _ in nu]

    def __call__(self, block: Block) -> float:
        """The log of a block's gain over the first block's; −∞ if float64 cannot factorise it."""
        return sum(self._log_gain(axis, level) for axis, level in block)

    def _log_gain(self, axis: int, level: int) -> float:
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
        """The gain of the first block, by which `__call__` divides."""
        return math.prod(self.increments(axis, 0)[0] for axis in range(len(self._axes)))

    def left_by(self, index_set: IndexSet) -> float:
        """The mean posterior variance of a design: the gains of all the blocks that it lacks."""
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
        """The first tables of a batch of axes that differ from this one only in λ."""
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
        rule, nu, axis_law, lengthscale = self._axes[axis]
        template = int((rule.counts(top).cumsum() <= _TEMPLATE_NODES).sum()) - 1
        if top == template or not rule.bisects or axis_law is not None:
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
    """`Gains.increments` for A axes, (A, top + 2), each with its own λ / width and quadrature."""
    count = len(lengthscales)
    points, weights = torch.zeros(2, max(len(x) for x, _ in quadratures), count).double()
    for axis, (x, w) in enumerate(quadratures):
        points[: len(x), axis], weights[: len(x), axis] = torch.from_numpy(x), torch.from_numpy(w)
    layout = Layout.of_axis(rule, top, copies=count)
    factor = GridFactor(layout, [nu] * count, points.new_tensor(lengthscales))
    totals = np.zeros((count, top + 2))
    rows = max(2**20 // factor.axes.width, 1)  # Keeps the table of basis functions to 8 MB.
    for x, w in zip(points.split(rows), weights.split(rows)):
        totals += np.einsum(
            "alm,ma->al", [part.numpy() for part in factor.increments(x)], w.numpy()
        )
    if nu not in MARKOV_SMOOTHNESS:
        totals[:, -1] = totals[:, -1].clip(min=_LEAST_DIFFERENCE)
    return totals
