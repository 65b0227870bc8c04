"""The covariance of noisy training data."""

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, SumLinearOperator
from torch import Tensor

from gpsparse._checks import AUTOGRAD_COPIES, require_dense_fits
from gpsparse.operators.training import TrainingOperator


class NoisyOperator(TrainingOperator):
    """K + Σ. Products are exact and O(N); solves are dense when small, and iterative otherwise."""

    def _with_noise(self, noise: Tensor) -> "NoisyOperator":
        return self._rebuilt(self.scale, self._lengthscale, self._extra, noise)

    def _noise_variances(self) -> Tensor:
        return (self.scale * self._noise)[..., 0, :].expand(self.shape[:-1])

    def _indexable(self) -> LinearOperator:
        return SumLinearOperator(self._entries(), DiagLinearOperator(self._noise_variances()))

    def _product(self, columns: Tensor) -> Tensor:
        return super()._product(columns) + self._noise_variances()[..., None] * columns

    def _dense(self) -> Tensor:
        return self._entries()._dense() + torch.diag_embed(self._noise_variances())

    def to_dense(self) -> Tensor:
        # GPyTorch's own `log_prob` comes here, once fast computations are off, to factorise it.
        copies = AUTOGRAD_COPIES if torch.is_grad_enabled() and self.requires_grad else 1
        require_dense_fits(
            copies * self.shape.numel(),
            f"A noisy covariance of shape {tuple(self.shape)}, with any gradients,",
            "For its likelihood, use gpsparse.fit or "
            "gpytorch.settings.fast_computations(log_prob=True).",
        )
        return super().to_dense()

    def _diagonal(self) -> Tensor:
        return self.scale[..., 0] + self._noise_variances()
