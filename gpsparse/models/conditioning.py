"""From an `ExactGP`'s training data and hyperparameters, as they are now, to its posterior."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from gpsparse._checks import require_finite
from gpsparse.compiled.jit import can_read
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.problems import Memo
from gpsparse.models.decomposition import Decomposition, decompose
from gpsparse.operators.pairwise import PosteriorOperator, PriorOperator


def latent_posterior(model: ExactGP, **forward_arguments: Any) -> tuple[Decomposition, Posterior]:
    """How a model's outputs mix independent processes, and the posterior of those. O(N)."""
    if not isinstance(model, ExactGP) or model.train_targets is None:
        raise TypeError(
            f"`model` needs to be an ExactGP with training data; got a {type(model).__name__} "
            "that is not. Use SparseGridGP(grid, y)."
        )
    inputs = list(model.train_inputs)
    prior = model._get_train_prior_distribution(inputs, **forward_arguments)
    noise_free = decompose(prior)
    for part in noise_free.parts if noise_free else []:
        if isinstance(part.kernel, PriorOperator):
            raise part.kernel.mismatch_error()
    marginal = model.likelihood(prior, inputs)
    outputs = decompose(marginal)
    if outputs is None or not outputs.on_design:
        raise TypeError(
            "This needs a model whose kernel is a SparseGridKernel, alone or in a ScaleKernel, "
            "with independent noise if any; got a covariance of type "
            f"{type(marginal.lazy_covariance_matrix).__name__}. Train other models with GPyTorch's "
            "ExactMarginalLogLikelihood."
        )
    covariance = outputs.parts[0].covariance()
    if (given := fantasy_noise(model)) is not None:
        if outputs.mixing is not None:
            raise NotImplementedError(
                "Correlated outputs need the same noise at every point; got `noise` for some. "
                "Leave it out, or model the outputs as independent."
            )
        covariance = covariance.with_noise(*outputs.split(given))
    posterior = covariance.condition(
        *outputs.split(model.train_targets), *outputs.split(marginal.mean)
    )
    return outputs, replace(posterior, outputs_last=outputs.multitask)


def posterior_of(model: ExactGP, **forward_arguments: Any) -> Posterior:
    """Read a model whose outputs are independent, at a cost of O(N) and no factorisation."""
    outputs, posterior = latent_posterior(model, **forward_arguments)
    if outputs.mixing is not None:
        raise TypeError(
            "This needs independent outputs; got a MultitaskKernel. Use SparseGridGP, or train "
            "with GPyTorch's ExactMarginalLogLikelihood."
        )
    return posterior


def fantasy_noise(model: ExactGP) -> Tensor | None:
    """Variances that `get_fantasy_model` was given, shaped as the targets. NaN where none was.

    They are kept on the model, because a likelihood with one noise level has no place for them.
    """
    given, targets = getattr(model, "fantasy_noise", None), model.train_targets
    return given if given is not None and given.shape == targets.shape else None


def predict(posterior: Posterior, x: Tensor, memo: Memo) -> tuple[Tensor, LinearOperator]:
    """The mean, less the prior's, and the covariance at points (..., M, d), as GPyTorch is set.

    Args:
        memo: Keeps factorisations from one call to the next.
    """
    require_finite(x, "x", "Remove those points.")
    # The covariance is computed later, by when the caller may have overwritten x.
    x = _empty_like(x).copy_(x)
    memo.age()
    posterior = posterior.for_prediction(memo, settings.max_cholesky_size.value() == 0)
    mean = posterior.mean(x)
    if settings.skip_posterior_variances.on():
        return mean, ZeroLinearOperator(*mean.shape, x.shape[-2], dtype=x.dtype, device=x.device)
    return mean, PosteriorOperator.of(posterior, x.expand(*mean.shape, x.shape[-1]))


def _empty_like(x: Tensor) -> Tensor:
    """In float64. NumPy asks for huge pages, which makes a large copy several times quicker."""
    if can_read(x):
        return torch.from_numpy(np.empty(x.shape))
    return torch.empty_like(x, dtype=torch.float64)


def require_own_units(model: ExactGP, transform: str) -> None:
    """Refuse a BoTorch model whose `transform` would leave a result in the wrong units."""
    if hasattr(model, transform):
        raise NotImplementedError(
            f"This needs a model in your own units; got one with an `{transform}`. Use "
            "gpsparse.botorch.SparseGridModel, which needs no transforms."
        )
