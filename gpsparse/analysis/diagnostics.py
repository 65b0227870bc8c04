"""Checks of a model or a design: held-out errors, likelihood scans, and errors before any run."""

import itertools
import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from scipy.special import gammaln
from torch import Tensor

from gpsparse._checks import as_float64, positive_per_axis
from gpsparse.core.design import checked_reductions
from gpsparse.core.sweeps import excluded_sum
from gpsparse.fitting.objective import Objective, restored
from gpsparse.grids.grid import SparseGrid
from gpsparse.models.conditioning import require_own_units
from gpsparse.models.gp import as_surrogate
from gpsparse.surrogate import Surrogate


class LeaveOneOut(NamedTuple):
    """Each value minus its prediction from all the others, and the variance of that difference.

    Both have the shape of the targets, with NaN for failed runs.
    """

    residuals: Tensor
    variances: Tensor


@torch.no_grad()
def leave_one_out(model: Surrogate | ExactGP) -> LeaveOneOut:
    """Each run's residual when it is predicted without that run, and the residual's variance.

    On a sparse grid they are exactly (A⁻¹y)ᵢ / (A⁻¹)ᵢᵢ and 1 / (A⁻¹)ᵢᵢ, with A the covariance of
    the data, at a cost of O(N).
    """
    require_own_units(model, "outcome_transform")
    surrogate = as_surrogate(model)
    if not hasattr(surrogate, "cross_validation"):
        raise TypeError(
            f"This needs a surrogate with a `cross_validation` method; got a "
            f"{type(model).__name__}. Compare its predictions with new runs instead."
        )
    return LeaveOneOut(*surrogate.cross_validation())


class Scan(NamedTuple):
    """`log_likelihood[i]`, or `[i, j]`, has λ = 2^p × width with p = `penalties[i]` (and `[j]`)."""

    axes: tuple[int, ...]
    penalties: Tensor
    log_likelihood: Tensor


def scan_penalties(
    model: ExactGP,
    axes: int | str | Sequence[int | str],
    penalties: Iterable[float] = range(-2, 11),
) -> Scan:
    """The log marginal likelihood as p varies on one axis or a pair, given by number or name.

    Other lengthscales stay as they are. Without noise, the output scale and a constant mean take
    their best values at each p. The model is not changed. Cost: O(N) per value.
    """
    given = np.array(axes, dtype=object).ravel().tolist()
    candidates = as_float64(list(penalties), "penalties")
    with restored(model), torch.no_grad():
        objective = Objective(model.double().train(), keep_values=True)
        kernel, dim = objective.kernel, objective.layout.dim
        axes = tuple(
            int(a) if isinstance(a, Integral) else objective.layout.inputs.index(a) for a in given
        )
        if not (1 <= len(set(axes)) == len(axes) <= 2 and all(0 <= axis < dim for axis in axes)):
            raise ValueError(
                f"`axes` needs one or two distinct axes from 0 to {dim - 1}; got {axes}."
            )
        values = []
        for exponents in itertools.product(candidates.tolist(), repeat=len(axes)):
            lengthscale = kernel.lengthscale.clone()
            for axis, exponent in zip(axes, exponents):
                lengthscale[..., axis] = math.pow(2, exponent) * objective.lengthscale.unit[axis]
            kernel.lengthscale = lengthscale
            values.append(objective.log_likelihood())
    return Scan(axes, candidates, candidates.new_tensor(values).view([len(candidates)] * len(axes)))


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
    return math.sqrt(
        checked_reductions(grid.layout, lengthscales, nu).left_by(grid.layout.index_set)
    )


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
        positive_per_axis(grid.layout.inputs.in_order(value, name), grid.dim, name)
        for value, name in ((nu, "nu"), (alpha, "alpha"), (constants, "constants"))
    )
    rates = positive_per_axis(nu - alpha, grid.dim, "nu - alpha")
    penalties = grid.penalties if penalties is None else penalties
    penalties = grid.layout.inputs.in_order(penalties, "penalties")
    penalties = positive_per_axis(penalties, grid.dim, "penalties", allow_zero=True)
    increments = []
    for top, rate, constant, penalty in zip(grid.layout.tops, rates, constants, penalties):
        terms = constant * 2.0 ** (-rate * (np.arange(top + 2) + penalty))
        terms[0] = 1
        terms[-1] /= 1 - 2.0**-rate
        increments.append(torch.from_numpy(terms))
    log_factor = gammaln(alpha + 0.5) + gammaln(nu) - gammaln(alpha) - gammaln(nu + 0.5)
    return float(np.exp(log_factor.sum() / 2) * excluded_sum(grid.layout.index_set, increments))
