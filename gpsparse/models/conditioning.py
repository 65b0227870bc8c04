"""From an `ExactGP`'s training data and hyperparameters, as they are now, to its posterior."""

from dataclasses import replace
from typing import Any

import torch
from gpytorch import settings
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from gpsparse._checks import require_finite
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.problems import Memo
from gpsparse.models.distributions import ExactMultitaskNormal
from gpsparse.operators.kronecker import TrainingOperator
from gpsparse.operators.pairwise import PosteriorOperator, PriorOperator


def posterior_of(model: ExactGP, **forward_arguments: Any) -> Posterior:
    """Read a model, at a cost of O(N) and no factorisation."""
    if not isinstance(model, ExactGP) or model.train_targets is None:
        raise TypeError(
            f"`model` needs to be an ExactGP with training data; got a {type(model).__name__} "
            "that is not. Use SparseGridGP(grid, y)."
        )
    inputs, targets = list(model.train_inputs), model.train_targets
    prior = model._get_train_prior_distribution(inputs, **forward_arguments)
    marginal = model.likelihood(prior, inputs)
    if outputs_last := isinstance(marginal, ExactMultitaskNormal):
        marginal, targets = marginal.by_output(), targets.mT
    noise_free = prior.lazy_covariance_matrix.evaluate_kernel()
    if isinstance(noise_free, PriorOperator):
        raise noise_free.mismatch_error()
    covariance = marginal and marginal.lazy_covariance_matrix.evaluate_kernel()
    if not isinstance(covariance, TrainingOperator):
        raise TypeError(
            "This needs a model whose kernel is a SparseGridKernel, alone or in a ScaleKernel, "
            "with independent noise if any; got a covariance of type "
            f"{type(covariance).__name__}. Train other models with GPyTorch's "
            "ExactMarginalLogLikelihood."
        )
    return replace(covariance.condition(targets, marginal.mean), outputs_last=outputs_last)


def predict(
    posterior: Posterior, x: Tensor, memo: Memo, detach: bool
) -> tuple[Tensor, LinearOperator]:
    """The mean, less the prior's, and the covariance at points (..., M, d), as GPyTorch is set.

    Args:
        memo: Keeps factorisations from one call to the next.
        detach: Whether to treat the hyperparameters and data as constants.
    """
    require_finite(x, "x", "Remove those points.")
    # The covariance is computed later, by when the caller may have overwritten x.
    x = x.to(torch.float64, copy=True)
    memo.age()
    posterior = posterior.for_prediction(memo, detach, settings.max_cholesky_size.value() == 0)
    mean = posterior.mean(x)
    if settings.skip_posterior_variances.on():
        return mean, ZeroLinearOperator(*mean.shape, x.shape[-2], dtype=x.dtype, device=x.device)
    return mean, PosteriorOperator.of(posterior, x.expand(*mean.shape, x.shape[-1]))


def require_own_units(model: ExactGP, transform: str) -> None:
    """Refuse a BoTorch model whose `transform` would leave a result in the wrong units."""
    if hasattr(model, transform):
        raise NotImplementedError(
            f"This needs a model in your own units; got one with an `{transform}`. Use "
            "gpsparse.botorch.SparseGridModel, which needs no transforms."
        )


def should_detach(model: ExactGP, x: Tensor) -> bool:
    """Whether a prediction is differentiated in x alone, as by an optimiser of x.

    Otherwise, `backward()` would pay for hyperparameter gradients that nobody reads.
    """
    data = (*model.train_inputs, model.train_targets)
    asked = settings.detach_test_caches.off() or any(part.requires_grad for part in data)
    return x.requires_grad and not asked
