"""The integral of the posterior, and the Sobol' indices of its mean."""

from typing import NamedTuple

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse.inference.on_grid import GridSolver
from gpsparse.inference.process import axis_process
from gpsparse.linalg.anova import AxisMoments, axis_moments, integrated_basis, variance_parts
from gpsparse.linalg.sweeps import excluded_sum
from gpsparse.models.conditioning import Training, require_own_units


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


def _read(model: ExactGP) -> tuple[Training, Tensor]:
    """The model's data and its constant prior mean."""
    training = Training.of(model)
    if extra := training.covariance._extra.shape[-2]:
        raise NotImplementedError(
            f"Closed forms need all the data on the design; this model has {extra} extra points. "
            "Analyse the model that `get_fantasy_model` was called on."
        )
    prior = training.prior_mean
    if (prior != prior[..., :1]).any():
        raise NotImplementedError(
            "Closed forms need a constant prior mean; this model's varies. Use a ConstantMean or a "
            "ZeroMean."
        )
    return training, prior[..., 0]


@torch.no_grad()
def integral(model: ExactGP) -> Integral:
    """E f(x) for x uniform on the box, with its posterior variance. O(N).

    Multiply the mean by the box's volume, and the variance by its square, to get ∫ f dx.
    """
    require_own_units(model, "outcome_transform")
    training, constant = _read(model)

    def integrate(solver: GridSolver, values: Tensor) -> tuple[Tensor, Tensor]:
        index_set = solver.factor.index_set
        means, increments = solver.factor.axes.integrals()
        basis = integrated_basis(index_set, means)
        variance = excluded_sum(index_set, increments) + solver.spread(basis).square().sum()
        return basis.T @ solver.surpluses(values), variance.view(1, 1)

    mean, variance = training.systems().map(integrate, training.residuals[..., None])
    variance = variance * training.covariance.scale
    return Integral(*torch.broadcast_tensors(constant + mean[..., 0, 0], variance[..., 0, 0]))


@torch.no_grad()
def sobol_indices(model: ExactGP) -> SobolIndices:
    """First-order and total indices of the posterior mean, to about 1e-13. O(N) after set-up.

    The set-up is cubic in an axis's nodes, of which there may be 2,049.
    """
    training, _ = _read(model)
    design = training.covariance._design
    rule, tops = design.grid._rule, design.grid._index_set.tops.tolist()

    def decompose(solver: GridSolver, values: Tensor) -> tuple[Tensor, ...]:
        moments: list[AxisMoments] = []
        for top, nu, length in zip(tops, design.nu, solver.process.relative_lengthscale.tolist()):
            factor = axis_process(rule, top, nu, length).factor
            moments.append(axis_moments(factor, rule.nodes(top), nu, length))
        first, total, whole = variance_parts(
            solver.factor.index_set, moments, solver.surpluses(values).cpu()
        )
        return tuple(torch.where(whole > 0, part / whole, 0).clamp(0, 1) for part in (first, total))

    first, total = training.systems().map(decompose, training.residuals[..., None])
    return SobolIndices(first[..., 0], total[..., 0])
