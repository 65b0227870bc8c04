"""Telling from their digits whether outputs were rounded, and by how much."""

import math

import numpy as np
from torch import Tensor

# Fewer digits than this suggest exact values, such as counts; more are as good as exact.
_DIGITS = range(4, 13)
_MIN_DISTINCT = 8


def rounding_deviation(y: Tensor) -> float:
    """The standard deviation of the errors from rounding one output, (n,); 0 if there are none.

    Recognised: float32, a fixed number of significant digits, and a fixed number of decimals.
    """
    values = np.unique(np.abs(y[y.isfinite() & (y != 0)].cpu().numpy()))
    if len(values) < _MIN_DISTINCT or not 1e-200 < values[0] <= values[-1] < 1e200:
        return 0.0
    exponents = np.floor(np.log10(values))
    candidates = [
        10.0 ** (leading - digits + 1)
        for digits in _DIGITS
        for leading in (np.full_like(values, exponents[-1]), exponents)
    ]
    candidates.append(2.0 ** (np.floor(np.log2(values)) - 23))
    for steps in sorted(candidates, key=np.sum, reverse=True):
        if _multiples(values, steps):
            # Values on a much coarser lattice, as a polynomial's are at dyadic nodes, are exact.
            exact = _multiples(values, 5 * steps) or _multiples(values, 2 * steps)
            return 0.0 if exact else math.sqrt(np.mean(steps**2) / 12)
    # Beside a large offset, the rounding of float64 itself is no longer small.
    spacing = float(np.spacing(values[-1]))
    return spacing / math.sqrt(12) if spacing > 1e-11 * np.ptp(values) else 0.0


def _multiples(values: np.ndarray, steps: np.ndarray) -> bool:
    ratios = values / steps
    return bool((np.abs(ratios - ratios.round()) <= 1e-15 * ratios).all())
