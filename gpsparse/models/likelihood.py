"""The likelihood of a deterministic simulator."""

import math
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import Likelihood, _GaussianLikelihoodBase
from linear_operator import LinearOperator
from linear_operator.operators import BlockInterleavedLinearOperator, DiagLinearOperator
from torch import Tensor
from torch.distributions import Normal

from gpsparse.models.decomposition import Part
from gpsparse.models.distributions import ExactMultitaskNormal, ExactNormal
from gpsparse.operators.base import ScaledOperator
from gpsparse.operators.dense import StrictDenseOperator
from gpsparse.operators.kronecker import KroneckerCombinationLinearOperator


class NoiselessLikelihood(_GaussianLikelihoodBase):
    """Observations that are exact, or only rounded. It has no parameters, and never adds jitter.

    `likelihood(distribution)` is the same distribution, with exact `log_prob` and unclamped
    `variance`. Variances passed as `noise=`, as BoTorch does, are added.

    Attributes:
        log_rounding: −∞, unless `fit` has found outputs so rounded that interpolating them would
            spoil the model. It is then log(rounding variance / output scale), and acts as noise.
    """

    log_rounding: Tensor

    def __init__(self) -> None:
        super().__init__(noise_covar=None)
        self.register_buffer("log_rounding", torch.tensor(-math.inf))

    @property
    def noise(self) -> Tensor:
        """Zero."""
        return torch.zeros(1, dtype=torch.float64)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # It has one value per output, or a single one.
        if (stored := state_dict.get(prefix + "log_rounding")) is not None:
            self.log_rounding = self.log_rounding.new_empty(stored.shape)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def get_fantasy_likelihood(self, **kwargs: Any) -> "NoiselessLikelihood":
        if kwargs.get("noise") is not None and kwargs["noise"].any():
            raise ValueError(
                "A noise-free model needs noise-free observations; got `noise`. Leave it out, or "
                "build the model with a FixedNoiseGaussianLikelihood."
            )
        return super().get_fantasy_likelihood()

    def _shaped_noise_covar(self, base_shape: torch.Size, *_: Any, **kwargs: Any) -> LinearOperator:
        noise = kwargs.get("noise")
        return DiagLinearOperator((self.noise if noise is None else noise).expand(base_shape))

    def forward(self, function_samples: Tensor, *_: Any, **kwargs: Any) -> Normal:
        noise = self._shaped_noise_covar(function_samples.shape, **kwargs).diagonal()
        return Normal(function_samples, noise.to(function_samples).sqrt(), validate_args=False)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        marginal = self.marginal(function_dist, *args, **kwargs)
        terms = Normal(marginal.mean, marginal.stddev).log_prob(observations)
        return terms.sum(-1) if len(marginal.event_shape) > 1 else terms

    def marginal(
        self, function_dist: MultivariateNormal, *_: Any, noise: Tensor | None = None, **__: Any
    ) -> MultivariateNormal:
        mean, covariance = function_dist.mean, function_dist.lazy_covariance_matrix
        if not isinstance(function_dist, MultitaskMultivariateNormal):
            covariance = self._observed(covariance)
            if noise is not None:
                covariance += self._shaped_noise_covar(mean.shape, noise=noise)
            return ExactNormal(mean, covariance)

        if isinstance(covariance, BlockInterleavedLinearOperator):
            covariance = BlockInterleavedLinearOperator(self._observed(covariance.base_linear_op))
        else:
            covariance = StrictDenseOperator(covariance)
        interleaved = function_dist._interleaved
        if noise is not None:
            noise = noise.expand(mean.shape)
            covariance += DiagLinearOperator((noise if interleaved else noise.mT).flatten(-2))
        return ExactMultitaskNormal(mean, covariance, interleaved=interleaved)

    def _observed(self, covariance: LinearOperator) -> LinearOperator:
        part = Part.of(covariance)
        covariance = part.covariance() if part.is_ours else covariance.evaluate_kernel()
        on_design = isinstance(covariance, KroneckerCombinationLinearOperator)
        if on_design and self.log_rounding.isfinite().any():
            ratio = self.log_rounding.to(covariance.scale).exp()
            return covariance.with_relative_noise(ratio[..., None, None])
        return (
            covariance
            if isinstance(covariance, ScaledOperator)
            else StrictDenseOperator(covariance)
        )


def forget_rounding(likelihood: Likelihood) -> None:
    """Drop the noise that `fit` may have given a `NoiselessLikelihood`: it belongs to the data."""
    if isinstance(likelihood, NoiselessLikelihood):
        likelihood.log_rounding = likelihood.log_rounding.new_tensor(-math.inf)
