"""A design's error, before any run: as expected under the prior, and at worst."""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import gammaln

from gpsparse._checks import positive_per_axis
from gpsparse.core.design import checked_gains
from gpsparse.core.sweeps import excluded_sum
from gpsparse.grids.grid import SparseGrid


def expected_error(grid: SparseGrid, lengthscales: Any, nu: Any = 2.5) -> float:
    """The root mean posterior variance over the inputs, at output scale 1. It needs no runs.

    That is the root mean square error to expect on a function drawn from the prior, in units of the
    prior's standard deviation: √(Σ ∏ⱼ ∫Δⱼ(mⱼ)), summed over all blocks m outside the design. The
    terms are positive, so for ν = 1/2, ..., 9/2 it keeps about five digits however small it is. For
    other ν it cannot fall below about 3e-8. Its cost follows the index set rather than N.

    Args:
        lengthscales, nu: λ, in the units of the box, and ν; each a scalar or one per axis.
    """
    if not isinstance(grid, SparseGrid):
        raise TypeError(
            f"`grid` needs a SparseGrid; got a {type(grid).__name__}. For a model, pass its grid."
        )
    return math.sqrt(checked_gains(grid.layout, lengthscales, nu).left_by(grid.layout.index_set))


def error_bound(
    grid: SparseGrid, nu: Any, *, alpha: Any = 0.5, constants: Any = 1, penalties: Any = None
) -> float:
    """The worst error of a design's interpolant, in the norm of smoothness α, per unit norm of f.

    It is C Σ ∏ⱼ Qⱼ(mⱼ) over all m outside the index set, with Q(0) = 1 and
    Q(m) = c 2^(−(ν − α)(m + p)), and C = ∏ⱼ √(Γ(α + ½) Γ(ν) / (Γ(α) Γ(ν + ½))). It needs no
    simulator runs, and its cost follows the index set rather than N.

    Args:
        grid: A design with the uniform rule, for which the bound is proved.
        nu, alpha: ν > α, each a scalar or one per axis.
        constants: c, the unknown constants of one-dimensional interpolation.
        penalties: p, where f has lengthscales 2^p × width. Default: the grid's. Pass the same ones
            to compare designs.
    """
    if others := [rule.name for rule in grid.layout.rules if rule.name != "uniform"]:
        raise ValueError(
            f'The bound needs the "uniform" rule; got {others[0]!r}. For other '
            "rules, use `expected_error`."
        )
    nu, alpha, constants = (
        positive_per_axis(value, grid.dim, name)
        for value, name in ((nu, "nu"), (alpha, "alpha"), (constants, "constants"))
    )
    rates = positive_per_axis(nu - alpha, grid.dim, "nu - alpha")
    penalties = grid.penalties if penalties is None else penalties
    penalties = positive_per_axis(penalties, grid.dim, "penalties", allow_zero=True)
    increments = []
    for top, rate, constant, penalty in zip(grid.layout.tops, rates, constants, penalties):
        terms = constant * 2.0 ** (-rate * (np.arange(top + 2) + penalty))
        terms[0] = 1
        terms[-1] /= 1 - 2.0**-rate
        increments.append(torch.from_numpy(terms))
    log_factor = gammaln(alpha + 0.5) + gammaln(nu) - gammaln(alpha) - gammaln(nu + 0.5)
    return float(np.exp(log_factor.sum() / 2) * excluded_sum(grid.layout.index_set, increments))
