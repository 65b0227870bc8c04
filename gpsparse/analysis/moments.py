"""The mean of f over the inputs, and how its variance divides among them."""

from typing import NamedTuple

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse.inference.posterior import Posterior
from gpsparse.models.conditioning import posterior_of, require_own_units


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
