"""Normal distributions that stay exact: no clamped variance, and no dense likelihood."""

import math
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import BlockInterleavedLinearOperator, DiagLinearOperator
from torch import Tensor

from gpsparse._callers import called_by
from gpsparse._checks import as_targets, require_finite
from gpsparse.models.decomposition import Part, decompose, unflattened
from gpsparse.models.line_search import botorch_is_searching, searchable_log_likelihood
from gpsparse.operators.dense import StrictDenseOperator
from gpsparse.operators.kronecker import KroneckerCombinationLinearOperator, TrainingOperator
from gpsparse.operators.pairwise import PriorOperator


class _DifferentiableRegion(MultivariateNormal):
    def confidence_region(self) -> tuple[Tensor, Tensor]:
        # GPyTorch's version doubles the standard deviation in place, which autograd refuses.
        mean, margin = self.mean, 2 * self.stddev
        return mean - margin, mean + margin


class ExactNormal(_DifferentiableRegion):
    """Reports tiny variances as they are, and ignores `fast_computations`."""

    @property
    def lazy_covariance_matrix(self) -> LinearOperator:
        covariance = self._covar if self.islazy else to_linear_operator(self.covariance_matrix)
        structured = isinstance(covariance, KroneckerCombinationLinearOperator)
        if structured and called_by(LeaveOneOutPseudoLikelihood.forward):
            return _LeaveOneOutFactor(covariance)
        return covariance

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().expand(self.batch_shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        part = Part.of(self.lazy_covariance_matrix)
        if isinstance(part.kernel, TrainingOperator):
            posterior = part.covariance().condition(value, self.loc)
            if not posterior.noisy and botorch_is_searching():
                return searchable_log_likelihood(posterior)
            return posterior.log_likelihood()
        if isinstance(part.kernel, PriorOperator) and part.noise is None:
            raise part.kernel.mismatch_error()
        residuals = as_targets(value, self.loc.shape[-1]) - self.loc
        dense = StrictDenseOperator(self.lazy_covariance_matrix.evaluate_kernel())
        quadratic, logdet = dense.inv_quad(residuals[..., None]), dense.logdet()
        return -(quadratic + logdet + residuals.shape[-1] * math.log(2 * math.pi)) / 2


class _LeaveOneOutFactor:
    """All that `LeaveOneOutPseudoLikelihood` asks of a covariance, in O(N).

    For diag K⁻¹, it solves with an identity matrix of the Cholesky factor's shape. Reporting no
    rows saves those N² numbers. Any other caller gets the ordinary factor.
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


class ExactMultitaskNormal(MultitaskMultivariateNormal, _DifferentiableRegion):
    """The same for several outputs, with mean and variance of shape (..., M, outputs)."""

    @classmethod
    def from_outputs(cls, outputs: MultivariateNormal, count: int) -> "ExactMultitaskNormal":
        """From a distribution whose last batch dimension is, or broadcasts to, `count` outputs."""
        shape = torch.broadcast_shapes(outputs.batch_shape, (count,))
        covariance = outputs.lazy_covariance_matrix.expand(*shape, -1, -1)
        return cls(outputs.mean.expand(*shape, -1).mT, BlockInterleavedLinearOperator(covariance))

    @property
    def lazy_covariance_matrix(self) -> LinearOperator:
        if called_by(LeaveOneOutPseudoLikelihood.forward):
            raise NotImplementedError(
                "LeaveOneOutPseudoLikelihood needs one output; got several. Use one model per "
                "output, or gpsparse.analysis.leave_one_out."
            )
        return self._covar if self.islazy else to_linear_operator(self.covariance_matrix)

    @property
    def mean(self) -> Tensor:
        return super().mean if self.loc.numel() else self.loc.reshape(self._output_shape)

    def _by_output(self) -> ExactNormal | None:
        """The inverse of `from_outputs`, with any noise, if there is one."""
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
