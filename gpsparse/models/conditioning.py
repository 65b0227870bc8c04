"""From an `ExactGP`'s training data and hyperparameters, as they are now, to its posterior."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from gpytorch import settings
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from gpsparse._checks import require_finite
from gpsparse.inference.prediction import posterior_mean
from gpsparse.inference.systems import Memo, Problem, Systems
from gpsparse.models.distributions import ExactMultitaskNormal, as_targets
from gpsparse.operators.posterior import PosteriorOperator
from gpsparse.operators.prior import PriorOperator
from gpsparse.operators.training import TrainingOperator


@dataclass(frozen=True)
class Training:
    """A model's data beside their prior. Several outputs form the last batch dimension.

    Attributes:
        covariance: With any noise.
        targets, prior_mean: (..., n).
        residuals: (..., n) the targets minus the prior mean; zero for failed runs.
        missing: `Problem.missing`, if any run failed.
        multitask: Whether the model's distributions have their outputs last, as (..., M, outputs).
    """

    covariance: TrainingOperator
    targets: Tensor
    prior_mean: Tensor
    residuals: Tensor
    missing: Tensor | None
    multitask: bool

    @classmethod
    def of(cls, model: ExactGP, **forward_arguments: Any) -> Self:
        """Read a model, at a cost of O(N) and no factorisation."""
        if not isinstance(model, ExactGP) or model.train_targets is None:
            raise TypeError(
                f"`model` needs to be an ExactGP with training data; got a {type(model).__name__} "
                "that is not. Use SparseGridGP(grid, y)."
            )
        inputs, targets = list(model.train_inputs), model.train_targets
        prior = model._get_train_prior_distribution(inputs, **forward_arguments)
        marginal = model.likelihood(prior, inputs)
        if multitask := isinstance(marginal, ExactMultitaskNormal):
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
        targets = as_targets(targets, covariance.shape[-1])
        residuals, missing = covariance._split_missing(targets - marginal.mean)
        return cls(covariance, targets, marginal.mean, residuals, missing, multitask)

    def systems(self) -> Systems:
        """The distinct conditioning problems."""
        return self.covariance._systems(self.missing)

    def predict(self, x: Tensor, memo: Memo, detach: bool) -> tuple[Tensor, LinearOperator]:
        """The posterior mean, less the prior's, and covariance at points (..., M, d).

        Args:
            memo: Keeps factorisations from one call to the next.
            detach: Whether to treat the hyperparameters and data as constants.
        """
        require_finite(x, "x", "Remove those points.")
        # The covariance is computed later, by when the caller may have overwritten x.
        x = x.to(torch.float64, copy=True)
        tensors = (self.covariance.scale, self.residuals, *self.covariance._problem(self.missing))
        scale, residuals, *problem = (part.detach() for part in tensors) if detach else tensors
        design = replace(self.covariance._design, iterative=settings.max_cholesky_size.value() == 0)
        memo.age()
        mean = posterior_mean(Systems(design, Problem(*problem), memo), residuals, x)
        if settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(
                *mean.shape, x.shape[-2], dtype=x.dtype, device=x.device
            )
        x = x.expand(*mean.shape, x.shape[-1])
        return mean, PosteriorOperator(scale, x, x, *problem, design=design, memo=memo)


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
