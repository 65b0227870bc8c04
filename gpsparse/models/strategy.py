"""The prediction strategy through which a user's own `ExactGP` reaches the exact formulas.

In eval mode, an `ExactGP` leaves prediction to a strategy object. GPyTorch's default uses dense
algebra, and `SparseGridStrategy` takes its place. The kernel supplies it when GPyTorch asks, and
`replace_default_strategy` installs it when GPyTorch does not.
"""

import warnings
from contextvars import ContextVar
from typing import Any

import torch
from gpytorch import Module
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import AdditiveKernel, ProductKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from gpsparse._callers import exact_gp_call, predicting_model
from gpsparse._checks import require_finite
from gpsparse._torch import eager
from gpsparse.inference.problems import Memo
from gpsparse.models.conditioning import (
    DesignKernel,
    Part,
    decompose,
    fantasy_noise,
    latent_posterior,
    predict,
)
from gpsparse.models.likelihood import NoiselessLikelihood
from gpsparse.operators.kronecker import NoisyOperator
from gpsparse.operators.pairwise import PriorOperator, ScaledOperator

# Guards `replace_default_strategy` against recursion: it evaluates the kernel, which calls it
# again.
_examining = ContextVar("examining", default=False)


class SparseGridStrategy:
    """Predicts from the model's current data and hyperparameters. It caches only in a `Memo`.

    Args:
        train_prior_dist: Only GPyTorch reads it, so `SparseGridGP` leaves it None until then.
    """

    def __init__(self, train_prior_dist: Any) -> None:
        self.train_prior_dist, self.memo = train_prior_dist, Memo()

    @property
    def train_shape(self) -> torch.Size:
        return self.train_prior_dist.event_shape

    @property
    def num_train(self) -> int:
        return self.train_shape.numel()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copied or pickled model starts without a strategy."""
        return type(None), ()

    @eager
    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        """The posterior mean and covariance. The prior covariances only supply the test points."""
        call = exact_gp_call("__call__")
        model = call["self"]
        outputs, posterior = latent_posterior(model, **call["kwargs"])
        if isinstance(test_test_covar, ScaledOperator):
            prior = Part(test_test_covar)
        else:
            # The points cannot be read from a slice of a wrapped covariance, so evaluate the prior
            # again at the test points alone.
            at_points = decompose(Module.__call__(model, *call["inputs"], **call["kwargs"]))
            assert at_points is not None, "`forward` has the same form at any points"
            (prior,) = at_points.parts
        x, nugget = _points_and_nugget(prior)
        latent_mean, latent_covariance = predict(posterior, x, self.memo)
        mean = outputs.mean_from(latent_mean)
        mean = mean.flatten(-2) if outputs.multitask else mean
        if mean.shape != test_mean.shape and mean.numel() != test_mean.numel():
            raise ValueError(
                f"Batches of targets need a model of that batch shape; got means of shape "
                f"{tuple(mean.shape)} for a prior of shape {tuple(test_mean.shape)}. Give the mean "
                "or the kernel a `batch_shape`, or use SparseGridGP."
            )
        covariance = outputs.covariance_from(Part(latent_covariance, nugget).covariance())
        return (test_mean + mean).contiguous(), covariance

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        noise: Tensor | None = None,
    ) -> "SparseGridStrategy":
        """Tell the new model that its added rows are extra points, and what noise they have."""
        require_finite(inputs[0], "inputs", "Remove those points.")
        call = exact_gp_call("get_fantasy_model")
        model, earlier = call["new_model"], fantasy_noise(call["self"])
        for module in model.modules():
            if isinstance(module, DesignKernel):
                module.expect_rows(full_inputs[0].shape[-2])
        holds_noise = isinstance(
            model.likelihood, FixedNoiseGaussianLikelihood | NoiselessLikelihood
        )
        if not holds_noise and (noise is not None or earlier is not None):
            rows = -2 if isinstance(full_output, MultitaskMultivariateNormal) else -1
            sizes = [self.train_shape[0], inputs[0].shape[-2]]
            model.fantasy_noise = torch.cat(
                [
                    torch.full_like(y, torch.nan) if given is None else given.to(y).expand_as(y)
                    for y, given in zip(full_targets.detach().split(sizes, rows), (earlier, noise))
                ],
                rows,
            )
        return SparseGridStrategy(full_output)


def _points_and_nugget(prior: Part) -> tuple[Tensor, Tensor | None]:
    """Where a prior covariance was evaluated, and what `forward` added to its diagonal."""
    kernel = prior.kernel
    if isinstance(kernel, PriorOperator):
        return kernel.left, prior.noise
    if isinstance(kernel, NoisyOperator):
        prior = prior.plus(kernel.noise_variances())
    return kernel.structure.points, prior.noise


def fallback_strategy(covariance: PriorOperator, *arguments: Any) -> DefaultPredictionStrategy:
    """The strategy for training inputs that are not the design.

    Without noise that is an error. With noise, GPyTorch's default strategy serves, and
    `replace_default_strategy` warns.
    """
    if isinstance(arguments[-1], NoiselessLikelihood):
        raise covariance.mismatch_error()
    return DefaultPredictionStrategy(*arguments)


def replace_default_strategy() -> None:
    """If an `ExactGP` is about to predict by GPyTorch's dense strategy, give it this one.

    GPyTorch asks a kernel for a strategy only if `forward` returns the kernel's matrix untouched.
    But it always evaluates the kernel at the test points before it uses the strategy it chose.
    """
    if _examining.get() or (model := predicting_model()) is None:
        return
    if type(default := model.prediction_strategy) is not DefaultPredictionStrategy:
        return
    token = _examining.set(True)
    try:
        structured = _is_structured(default)
    finally:
        _examining.reset(token)
    if structured:
        model.prediction_strategy = SparseGridStrategy(default.train_prior_dist)
    elif not any(isinstance(module, AdditiveKernel | ProductKernel) for module in model.modules()):
        warnings.warn(
            "GPyTorch's dense formulas are predicting, and lose accuracy by cancellation. The "
            "exact ones need the design as training inputs, and a `forward` that does not make "
            "the covariance dense.",
            PerformanceWarning,
            stacklevel=2,
        )


def _is_structured(strategy: DefaultPredictionStrategy) -> bool:
    """Whether the default strategy's training covariance is one that ours can use."""
    prior = decompose(strategy.train_prior_dist)
    if prior is None or not prior.on_design:
        return False
    if prior.mixing is not None and prior.parts[0].noise is not None:
        return False
    marginal = decompose(strategy.likelihood(strategy.train_prior_dist, strategy.train_inputs))
    return marginal is not None and marginal.on_design
