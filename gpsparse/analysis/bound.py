"""The paper's a priori error bound."""

from typing import Any

import numpy as np
import torch
from scipy.special import gammaln

from gpsparse._checks import positive_per_axis
from gpsparse.grids.grid import SparseGrid
from gpsparse.linalg.sweeps import excluded_sum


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
    if grid.rule != "uniform":
        raise ValueError(
            f'The bound needs the "uniform" rule; got {grid._rule.name!r}. For other rules, '
            "compare the posterior variances of models with y = 0."
        )
    nu, alpha, constants = (
        positive_per_axis(value, grid.dim, name)
        for value, name in ((nu, "nu"), (alpha, "alpha"), (constants, "constants"))
    )
    rates = positive_per_axis(nu - alpha, grid.dim, "nu - alpha")
    penalties = grid.penalties if penalties is None else penalties
    penalties = positive_per_axis(penalties, grid.dim, "penalties", allow_zero=True)
    increments = []
    for top, rate, constant, penalty in zip(grid._index_set.tops, rates, constants, penalties):
        terms = constant * 2.0 ** (-rate * (np.arange(top + 2) + penalty))
        terms[0] = 1
        terms[-1] /= 1 - 2.0**-rate
        increments.append(torch.from_numpy(terms))
    log_factor = gammaln(alpha + 0.5) + gammaln(nu) - gammaln(alpha) - gammaln(nu + 0.5)
    return float(np.exp(log_factor.sum() / 2) * excluded_sum(grid._index_set, increments))
