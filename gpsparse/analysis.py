"""Questions about a model or a design, answered in closed form. Inputs are uniform on the box."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from scipy.special import gammaln
from torch import Tensor

from gpsparse._checks import as_float64, positive_per_axis
from gpsparse.core.sweeps import excluded_sum
from gpsparse.fitting.objective import Objective
from gpsparse.fitting.variables import restored
from gpsparse.grids.grid import SparseGrid
from gpsparse.inference.posterior import Posterior
from gpsparse.models.conditioning import posterior_of, require_own_units

__all__ = [
    "Integral",
    "LeaveOneOut",
    "Scan",
    "SobolIndices",
    "error_bound",
    "integral",
    "leave_one_out",
    "scan_penalties",
    "sobol_indices",
]


class Integral(NamedTuple):
    """The posterior mean and variance of the average of f over the box: scalars, or (outputs,)."""

    mean: Tensor
    variance: Tensor


class SobolIndices(NamedTuple):
    """Fractions of the variance: (d,), or (outputs, d). They are 0 for a constant output.

    Attributes:
        first_order: Var E[f | xⱼ] / Var f.
        total: E Var[f | all but xⱼ] / Var f.
    """

    first_order: Tensor
    total: Tensor


def _read(model: ExactGP) -> tuple[Posterior, Tensor]:
    """The model's posterior and its constant prior mean."""
    posterior = posterior_of(model)
    if extra := posterior.extra_points:
        raise NotImplementedError(
            f"Closed forms need all the data on the design; this model has {extra} extra points. "
            "Analyse the model that `get_fantasy_model` was called on."
        )
    prior = posterior.prior_mean
    if (prior != prior[..., :1]).any():
        raise NotImplementedError(
            "Closed forms need a constant prior mean; this model's varies. Use a ConstantMean or a "
            "ZeroMean."
        )
    return posterior, prior[..., 0]


@torch.no_grad()
def integral(model: ExactGP) -> Integral:
    """E f(x) for x uniform on the box, with its posterior variance. O(N).

    Multiply the mean by the box's volume, and the variance by its square, to get ∫ f dx.
    """
    require_own_units(model, "outcome_transform")
    posterior, constant = _read(model)
    mean, variance = posterior.integral()
    return Integral(*torch.broadcast_tensors(constant + mean, variance))


@torch.no_grad()
def sobol_indices(model: ExactGP) -> SobolIndices:
    """First-order and total indices of the posterior mean, to about 1e-13. O(N) after set-up.

    The set-up is cubic in an axis's nodes, of which there may be 2,049.
    """
    *parts, whole = _read(model)[0].variance_parts()
    return SobolIndices(*(torch.where(whole > 0, part / whole, 0).clamp(0, 1) for part in parts))


class LeaveOneOut(NamedTuple):
    """Each value minus its prediction from all the others, and the variance of that difference.

    Both have the shape of the targets, with NaN for failed runs.
    """

    residuals: Tensor
    variances: Tensor


@torch.no_grad()
def leave_one_out(model: ExactGP) -> LeaveOneOut:
    """Residuals (A⁻¹y)ᵢ / (A⁻¹)ᵢᵢ and variances 1 / (A⁻¹)ᵢᵢ, with A the data's covariance. O(N)."""
    require_own_units(model, "outcome_transform")
    posterior = posterior_of(model)
    parts = posterior.leave_one_out()
    return LeaveOneOut(*(part.mT if posterior.outputs_last else part for part in parts))


class Scan(NamedTuple):
    """`log_likelihood[i]`, or `[i, j]`, has λ = 2^p × width with p = `penalties[i]` (and `[j]`)."""

    axes: tuple[int, ...]
    penalties: Tensor
    log_likelihood: Tensor


def scan_penalties(
    model: ExactGP, axes: int | Sequence[int], penalties: Iterable[float] = range(-2, 11)
) -> Scan:
    """The log marginal likelihood as p varies on one axis, or on a pair.

    Other lengthscales stay as they are. Without noise, the output scale and a constant mean take
    their best values at each p. The model is not changed. Cost: O(N) per value.
    """
    axes = tuple(np.atleast_1d(axes).tolist())
    candidates = as_float64(list(penalties), "penalties")
    with restored(model), torch.no_grad():
        objective = Objective(model.double().train(), keep_values=True)
        kernel, dim = objective.kernel, objective.layout.dim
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
            f'The bound needs the "uniform" rule; got {grid.layout.rules[0].name!r}. For other '
            "rules, compare the posterior variances of models with y = 0."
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
