"""`NoiselessLikelihood`, the likelihood of a deterministic simulator, and its distributions.

GPyTorch's normal distributions clamp small variances, and may add jitter or estimate `log_prob`.
This likelihood returns `ExactNormal` and `ExactMultitaskNormal` instead, which do none of that.

The end of the file serves BoTorch's `fit_gpytorch_mll`, whose line search needs a smoother loss
than the exact likelihood. `_CustomLoss` supplies one through BoTorch's hook.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import Likelihood, _GaussianLikelihoodBase
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import BlockInterleavedLinearOperator, DiagLinearOperator
from torch import Tensor
from torch.distributions import Normal

from gpsparse._callers import leave_one_out_objective_is_asking
from gpsparse._checks import as_targets, require_finite
from gpsparse.inference.posterior import Posterior
from gpsparse.models.conditioning import Part, decompose, unflattened
from gpsparse.operators.kronecker import KroneckerCombinationLinearOperator, TrainingOperator
from gpsparse.operators.pairwise import PriorOperator, ScaledOperator, StrictDenseOperator

# In the loss for BoTorch, surpluses below this fraction of the targets' size count as rounding.
# Rounding then moves that loss by less than L-BFGS-B's tolerance.
_RESOLUTION = 1e-8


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
        # `log_rounding` has one value per output or a single one, so it takes the stored shape.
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
        """The covariance of the observations: with any rounding, and safe from jitter."""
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
    """Drop any rounding noise that `fit` gave a `NoiselessLikelihood`, as for new data."""
    if isinstance(likelihood, NoiselessLikelihood):
        likelihood.log_rounding = likelihood.log_rounding.new_tensor(-math.inf)


class _DifferentiableRegion(MultivariateNormal):
    def confidence_region(self) -> tuple[Tensor, Tensor]:
        # GPyTorch's version doubles the standard deviation in place, which autograd refuses.
        mean, margin = self.mean, 2 * self.stddev
        return mean - margin, mean + margin


class ExactNormal(_DifferentiableRegion):
    """A normal distribution with unclamped variances and an exact `log_prob`.

    It ignores GPyTorch's `fast_computations` settings.
    """

    @property
    def lazy_covariance_matrix(self) -> LinearOperator:
        covariance = self._covar if self.islazy else to_linear_operator(self.covariance_matrix)
        structured = isinstance(covariance, KroneckerCombinationLinearOperator)
        if structured and leave_one_out_objective_is_asking():
            return _LeaveOneOutFactor(covariance)
        return covariance

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().expand(self.batch_shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        part = Part.of(self.lazy_covariance_matrix)
        if isinstance(part.kernel, TrainingOperator):
            return part.covariance().condition(value, self.loc).log_likelihood()
        if isinstance(part.kernel, PriorOperator) and part.noise is None:
            raise part.kernel.mismatch_error()
        residuals = as_targets(value, self.loc.shape[-1]) - self.loc
        dense = StrictDenseOperator(self.lazy_covariance_matrix.evaluate_kernel())
        quadratic, logdet = dense.inv_quad(residuals[..., None]), dense.logdet()
        return -(quadratic + logdet + residuals.shape[-1] * math.log(2 * math.pi)) / 2


class ExactMultitaskNormal(MultitaskMultivariateNormal, _DifferentiableRegion):
    """`ExactNormal` for several outputs, with a mean and variance of shape (..., M, outputs)."""

    @classmethod
    def from_outputs(cls, outputs: MultivariateNormal, count: int) -> "ExactMultitaskNormal":
        """From a distribution whose last batch dimension is, or broadcasts to, `count` outputs."""
        shape = torch.broadcast_shapes(outputs.batch_shape, (count,))
        covariance = outputs.lazy_covariance_matrix.expand(*shape, -1, -1)
        return cls(outputs.mean.expand(*shape, -1).mT, BlockInterleavedLinearOperator(covariance))

    @property
    def lazy_covariance_matrix(self) -> LinearOperator:
        if leave_one_out_objective_is_asking():
            raise NotImplementedError(
                "LeaveOneOutPseudoLikelihood needs one output; got several. Use one model per "
                "output, or gpsparse.analysis.leave_one_out."
            )
        return self._covar if self.islazy else to_linear_operator(self.covariance_matrix)

    @property
    def mean(self) -> Tensor:
        return super().mean if self.loc.numel() else self.loc.reshape(self._output_shape)

    def _by_output(self) -> ExactNormal | None:
        """The outputs as a batch of distributions, or None if they are not one independent part."""
        outputs = decompose(self)
        if outputs is None or outputs.mixing is not None or len(outputs.parts) > 1:
            return None
        return ExactNormal(self.mean.mT, outputs.parts[0].covariance())

    def select_outputs(self, indices: list[int]) -> MultivariateNormal:
        """The distribution of some outputs. A single one has no output dimension."""
        if (outputs := decompose(self)) is None or outputs.mixing is not None:
            raise NotImplementedError("This needs independent outputs. Index the samples instead.")
        (part,), mean = outputs.parts, self.mean.mT
        covariance = part.kernel.expand(*mean.shape[:-1], -1, -1)
        chosen = indices[0] if len(indices) == 1 else torch.tensor(indices, device=mean.device)
        noise = None if part.noise is None else part.noise.expand_as(mean)[..., chosen, :]
        covariance = Part(covariance[..., chosen, :, :], noise).covariance()
        normal = ExactNormal(mean[..., chosen, :], covariance)
        return normal if len(indices) == 1 else self.from_outputs(normal, len(indices))

    @property
    def variance(self) -> Tensor:
        if (outputs := self._by_output()) is not None:
            return outputs.variance.mT
        return unflattened(ExactNormal(self.loc, self.lazy_covariance_matrix).variance, self)

    def log_prob(self, value: Tensor) -> Tensor:
        if (outputs := decompose(self)) is None:
            flat = ExactNormal(self.loc, self.lazy_covariance_matrix)
            return flat.log_prob((value if self._interleaved else value.mT).flatten(-2))
        parts = zip(outputs.parts, outputs.split(self.mean), outputs.split(value))
        total: Any = sum(
            ExactNormal(mean, part.covariance()).log_prob(z).sum(-1) for part, mean, z in parts
        )
        if outputs.mixing is None:
            return total
        return total - self.event_shape[0] * outputs.mixing.slogdet().logabsdet

    def rsample(
        self, sample_shape: tuple[int, ...] = (), base_samples: Tensor | None = None
    ) -> Tensor:
        outputs, sample_shape = self._by_output(), torch.Size(sample_shape)
        if outputs is None:
            return super().rsample(sample_shape, base_samples)
        base_samples = None if base_samples is None else base_samples.mT.contiguous()
        return outputs.rsample(sample_shape, base_samples).mT


class _LeaveOneOutFactor:
    """Stands in for the covariance and its factor in `LeaveOneOutPseudoLikelihood`, in O(N).

    That objective finds diag K⁻¹ by solving with an identity matrix of the factor's shape, which
    would take N² numbers. This reports an empty shape, and answers that solve with the diagonal
    alone. Any other caller gets the ordinary covariance.
    """

    shape = (0, 0)

    def __init__(self, covariance: KroneckerCombinationLinearOperator) -> None:
        self._covariance = covariance

    def cholesky(self, upper: bool) -> "_LeaveOneOutFactor":
        return self

    def _cholesky_solve(self, rhs: Tensor, upper: bool) -> Tensor | LinearOperator:
        if not rhs.numel():
            return DiagLinearOperator(self._covariance.precision_diagonal())
        remedy = "For failed runs, use gpsparse.analysis.leave_one_out."
        require_finite(rhs, "target", remedy)
        return self._covariance.solve(rhs)


def _searchable_loss(mll: ExactMarginalLogLikelihood, **kwargs: Any) -> Tensor:
    """−`mll` on its model's data, in a form that the line search of `fit_gpytorch_mll` can follow.

    A dense GP's noise keeps its likelihood smooth and finite. Without noise, the best lengthscales
    for a smooth function leave the finest surpluses at the level of rounding, where the likelihood
    is noisy, and a long trial step overflows. BoTorch takes either for a failed fit.
    """
    model = mll.model
    prior, targets = model(*model.train_inputs), model.train_targets
    inputs = list(map(getattr(model, "transform_inputs", lambda x: x), model.train_inputs))
    outputs = decompose(mll.likelihood(prior, *inputs, **kwargs))
    if outputs is not None and outputs.on_design:
        covariance = outputs.parts[0].covariance()
        posterior = covariance.condition(*outputs.split(targets), *outputs.split(prior.mean))
        if not posterior.noisy:
            value = _searchable_log_likelihood(posterior)
            value = value.sum(-1) if outputs.multitask else value
            if outputs.mixing is not None:
                value = value - prior.event_shape[0] * outputs.mixing.slogdet().logabsdet
            return -mll._add_other_terms(value, inputs) / prior.event_shape.numel()
    return -mll(prior, targets, *inputs, **kwargs)


def _searchable_log_likelihood(posterior: Posterior) -> Tensor:
    """`posterior.log_likelihood()`, changed only at the two extremes.

    Each surplus gets an added variance of (10⁻⁸ × the size of y and its prior mean)², which hides
    rounding. And where the likelihood is worse than that of white noise of y's size, it falls only
    logarithmically, which prevents overflow and moves no optimum.
    """
    size = posterior.targets.detach().nan_to_num().abs().amax(-1).clamp_min(1e-100)
    (errors, log_variances, shares, logdet), _ = posterior.innovations(
        posterior.residuals[..., None], with_amplification=False
    )
    # Subtracting a large prior mean rounds the data further.
    magnitude = size.square() + posterior.prior_mean.square().mean(-1)
    floor = (_RESOLUTION**2 * magnitude).log()[..., None, None]
    floored = torch.logaddexp(posterior.scale.clamp_min(1e-300).log() + log_variances, floor)
    terms = errors.square() * (-floored).exp() + shares * (floored - log_variances)
    count = shares.sum((-2, -1))
    loss = (terms.sum((-2, -1)) + logdet[..., 0, 0]) / count
    excess = (loss - 2 * size.log() - 1).clamp_min(0)
    loss = torch.where(excess > 0, 2 * size.log() + 1 + excess.log1p(), loss)
    return -count * (loss + math.log(2 * math.pi)) / 2


class _CustomLoss:
    """BoTorch's hook `mll.compute_custom_loss`, which exists only for a `NoiselessLikelihood`.

    It is set on GPyTorch's class, because the objective and the model may both be the user's.
    """

    def __get__(self, mll: Any, owner: Any) -> Callable[..., Tensor]:
        plain = mll is not None and owner.forward is ExactMarginalLogLikelihood.forward
        ours = plain and isinstance(mll.likelihood, NoiselessLikelihood)
        if not ours or hasattr(mll.model, "compute_custom_loss"):
            raise AttributeError("compute_custom_loss")
        return partial(_searchable_loss, mll)


ExactMarginalLogLikelihood.compute_custom_loss = _CustomLoss()
