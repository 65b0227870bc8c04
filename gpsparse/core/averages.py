"""Averages along one axis, under the law of its input."""

import math

import numpy as np

from gpsparse.axes.quadrature import cell_rule, unit_rule
from gpsparse.grids.laws import Law
from gpsparse.grids.layout import Floats, Layout


def law(layout: Layout, axis: int) -> Law | None:
    """Equal for axes whose coordinates have the same law; None if uniform on [-1/2, 1/2]."""
    return layout.box.laws[axis]


def axis_rule(
    layout: Layout, axis: int, breaks: Floats, rate: float, singular: bool = False
) -> tuple[Floats, Floats]:
    """Points in the axis's own coordinate, and weights that sum to 1, both (n,).

    They average, to rounding error, any function that is a polynomial times e^(±rate · t) between
    `breaks`. With `singular`, it may have fractional powers at the breaks.
    """
    if (weight := law(layout, axis)) is None:
        points, weights = cell_rule(np.union1d(breaks, [-0.5, 0.5]), rate, singular)
    else:
        edges = np.union1d(breaks, weight.panels)
        unit = unit_rule(rate * np.diff(edges).max(), singular)
        points, weights = weight.gauss(edges[:-1], edges[1:], unit)
    return points.ravel(), weights.ravel()


def product_rate(nu: float, relative_lengthscale: float) -> float:
    """The `rate` of a product of two basis functions. Beyond ν = 8, the shape hardly changes."""
    return 2 * math.sqrt(2 * min(nu, 8)) / relative_lengthscale
