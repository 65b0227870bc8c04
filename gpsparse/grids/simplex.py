"""The paper's index sets: {m : Σ over j with mⱼ > 0 of ωⱼ (mⱼ + pⱼ) ≤ L}."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpsparse.grids.rules import Rule

# Weights are real, so costs are compared with this much slack.
_TOLERANCE = 1e-9
# Counting by cost is no faster than listing once there are this many different costs.
_MAX_DISTINCT_COSTS = 2048


@dataclass(frozen=True)
class Simplex:
    """The index set with `weights` ω and effective `penalties` p, both (d,), at `level` L."""

    level: float
    weights: NDArray[np.float64]
    penalties: NDArray[np.float64]

    @property
    def _budget(self) -> float:
        return self.level + _TOLERANCE * self.weights.min()

    def tops(self) -> NDArray[np.int64]:
        """The highest level on each axis."""
        return np.floor(self._budget / self.weights - self.penalties).clip(0, 1e9).astype(np.int64)

    def _costs(self, axis: int, top: int) -> NDArray[np.float64]:
        """What levels 1, ..., top of an axis cost."""
        return self.weights[axis] * (np.arange(1, top + 1) + self.penalties[axis])

    def count(self, rule: Rule, stop_above: float) -> tuple[float, bool]:
        """The number of points, without listing them, and whether that number is exact.

        Prefixes of equal cost are merged, so integer weights need only O(d L²) work. Where merging
        does not help and the count has passed `stop_above`, the result is a lower bound.
        """
        tops = self.tops()
        exact = bool(tops.max() <= rule.max_level)
        tops = np.minimum(tops, rule.max_level)
        added = rule.counts(int(tops.max())).astype(np.float64)
        spent: NDArray[np.float64] = np.zeros(1)
        points: NDArray[np.float64] = np.ones(1)
        for axis in np.flatnonzero(tops).tolist():
            crowded = len(spent) > _MAX_DISTINCT_COSTS or points.sum() > 1e250
            if crowded and points.sum() > stop_above:
                return float(points.sum()), False
            top = tops[axis]
            spent = (spent[:, None] + np.append(0, self._costs(axis, top))).ravel()
            points = (points[:, None] * added[: top + 1]).ravel()
            fits = spent <= self._budget
            _, first, merged = np.unique(
                (spent[fits] / self.weights.min()).round(11), return_index=True, return_inverse=True
            )
            spent, points = spent[fits][first], np.bincount(merged, points[fits]).astype(float)
        return float(points.sum()), exact

    def levels(self) -> NDArray[np.int16]:
        """Every index, (S, d), cheapest first: a lower level's set is a prefix. Cost O(S d)."""
        tops = self.tops()
        spent = np.zeros(1)
        steps = []
        for axis in np.flatnonzero(tops).tolist():
            extended = spent + self._costs(axis, tops[axis])[:, None]
            step, parents = np.nonzero(extended <= self._budget)
            steps.append((axis, len(spent), parents, step + 1))
            spent = np.concatenate([spent, extended[step, parents]])
        levels = np.zeros((len(spent), len(tops)), dtype=np.int16)
        for axis, start, parents, level in steps:
            rows = slice(start, start + len(parents))
            levels[rows] = levels[parents]
            levels[rows, axis] = level
        return levels[np.argsort((spent / self.weights.min()).round(9), kind="stable")]


def largest_level(
    weights: NDArray[np.float64], penalties: NDArray[np.float64], rule: Rule, max_points: int
) -> float:
    """The real level L of the largest index set with at most `max_points` points."""

    def fits(level: float) -> bool:
        points, exact = Simplex(level, weights, penalties).count(rule, max_points)
        return exact and points <= max_points

    low, high = 0.0, float((weights * (1 + penalties)).min())
    while fits(high):
        low, high = high, 2 * high
    while not math.isclose(low, high, rel_tol=1e-7):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    levels = Simplex(low, weights, penalties).levels()
    return float((np.where(levels > 0, levels + penalties, 0) @ weights).max())
