"""Normal distributions that stay exact: no clamped variance, and no dense likelihood."""

import math

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import LinearOperator
from linear_operator.operators import (
    AddedDiagLinearOperator,
    BlockInterleavedLinearOperator,
    DiagLinearOperator,
)
from torch import Tensor

from gpsparse._checks import as_targets
from gpsparse.operators.dense import StrictDenseOperator
from gpsparse.operators.kronecker import TrainingOperator
from gpsparse.operators.pairwise import PriorOperator


class ExactNormal(MultivariateNormal):
    """Reports tiny variances as they are, and ignores `fast_computations`."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().expand(self.batch_shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        if isinstance(covariance, TrainingOperator):
            return covariance.condition(value, self.loc).log_likelihood()
        if isinstance(covariance, PriorOperator):
            raise covariance.mismatch_error()
        residuals = as_targets(value, self.loc.shape[-1]) - self.loc
        dense = StrictDenseOperator(covariance)
        quadratic, logdet = dense.inv_quad(residuals[..., None]), dense.logdet()
        return -(quadratic + logdet + residuals.shape[-1] * math.log(2 * math.pi)) / 2


class ExactMultitaskNormal(MultitaskMultivariateNormal):
    """Independent outputs, with mean and variance of shape (..., M, outputs)."""

    @classmethod
    def from_outputs(cls, outputs: MultivariateNormal, count: int) -> "ExactMultitaskNormal":
        """From a distribution whose last batch dimension is, or broadcasts to, `count` outputs."""
        shape = torch.broadcast_shapes(outputs.batch_shape, (count,))
        covariance = outputs.lazy_covariance_matrix.expand(*shape, -1, -1)
        return cls(outputs.mean.expand(*shape, -1).mT, BlockInterleavedLinearOperator(covariance))

    def by_output(self) -> ExactNormal | None:
        """The inverse of `from_outputs`, with any noise. None if outputs are correlated."""
        covariance, noise = self.lazy_covariance_matrix, None
        if isinstance(covariance, AddedDiagLinearOperator):
            covariance, noise = sorted(covariance.linear_ops, key=_is_diagonal)
            noise = noise.diagonal()
        if not (self._interleaved and isinstance(covariance, BlockInterleavedLinearOperator)):
            return None
        covariance = covariance.base_linear_op
        if noise is not None:
            covariance = covariance.add_diagonal(noise.unflatten(-1, self.event_shape).mT)
        return ExactNormal(self.mean.mT, covariance)

    @property
    def mean(self) -> Tensor:
        return super().mean if self.loc.numel() else self.loc.reshape(self._output_shape)

    @property
    def variance(self) -> Tensor:
        outputs = self.by_output()
        return super().variance if outputs is None else outputs.variance.mT

    def log_prob(self, value: Tensor) -> Tensor:
        outputs = self.by_output()
        if outputs is None:
            flat = ExactNormal(self.loc, self.lazy_covariance_matrix)
            return flat.log_prob((value if self._interleaved else value.mT).flatten(-2))
        return outputs.log_prob(value.mT).sum(-1)

    def rsample(
        self, sample_shape: tuple[int, ...] = (), base_samples: Tensor | None = None
    ) -> Tensor:
        outputs, sample_shape = self.by_output(), torch.Size(sample_shape)
        if outputs is None:
            return super().rsample(sample_shape, base_samples)
        base_samples = None if base_samples is None else base_samples.mT.contiguous()
        return outputs.rsample(sample_shape, base_samples).mT


def _is_diagonal(matrix: LinearOperator) -> bool:
    return isinstance(matrix, DiagLinearOperator)
