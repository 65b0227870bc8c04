"""One-dimensional Gauss rules that integrate the basis functions to rounding error."""

import math

import numpy as np
import scipy.special
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def unit_rule(decay: float, singular: bool) -> tuple[Floats, Floats]:
    """Points and weights on [0, 1] for polynomials times e^(±decay · t).

    With `singular`, points crowd towards both ends, where the Bessel forms have fractional powers.
    """
    count = 16 + math.ceil(6 * math.sqrt(decay))
    points, weights = scipy.special.roots_sh_legendre(3 * count if singular else count)
    if singular:
        weights = weights * (points * (1 - points)) ** 3 / scipy.special.beta(4, 4)
        points = scipy.special.betainc(4, 4, points)
    return points, weights


def cell_rule(edges: Floats, rate: float, singular: bool = False) -> tuple[Floats, Floats]:
    """`unit_rule` on each interval between sorted `edges`: two arrays of shape (cells, points)."""
    widths = np.diff(edges)[:, None]
    points, weights = unit_rule(rate * widths.max(), singular)
    return edges[:-1, None] + widths * points, widths * weights
