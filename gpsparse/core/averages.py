"""Averages along one axis: the only place where the law of the inputs enters."""

import math
from collections.abc import Hashable

import numpy as np

from gpsparse.axes.quadrature import cell_rule
from gpsparse.grids.layout import Floats, Layout


def law(layout: Layout, axis: int) -> Hashable:
    """Equal for axes whose coordinates have the same law; None if uniform on [-1/2, 1/2]."""
    return None


def axis_rule(
    layout: Layout, axis: int, breaks: Floats, rate: float, singular: bool = False
) -> tuple[Floats, Floats]:
    """Points in the axis's own coordinate, and weights that sum to 1, both (n,).

    They average, to rounding error, any function that is a polynomial times e^(±rate · t) between
    `breaks`. With `singular`, it may have fractional powers at the breaks.
    """
    edges = np.unique(np.append(breaks, [-0.5, 0.5]))
    points, weights = cell_rule(edges, rate, singular)
    return points.ravel(), weights.ravel()


def product_rate(nu: float, relative_lengthscale: float) -> float:
    """The `rate` of a product of two basis functions. Beyond ν = 8, the shape hardly changes."""
    return 2 * math.sqrt(2 * min(nu, 8)) / relative_lengthscale
