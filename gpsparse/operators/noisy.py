"""The covariance of noisy training data."""

from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, SumLinearOperator
from torch import Tensor

from gpsparse.operators.base import is_everything
from gpsparse.operators.training import TrainingOperator


class NoisyOperator(TrainingOperator):
    """K + Σ. Products are exact and O(N); solves are dense when small, and iterative otherwise."""

    def _with_noise(self, noise: Tensor) -> "NoisyOperator":
        return self._rebuilt(self.scale, self._lengthscale, self._extra, noise)

    def _noise_variances(self) -> Tensor:
        return (self.scale * self._noise)[..., 0, :].expand(self.shape[:-1])

    def _as_sum(self) -> LinearOperator:
        return SumLinearOperator(self._entries(), DiagLinearOperator(self._noise_variances()))

    def _product(self, columns: Tensor) -> Tensor:
        return super()._product(columns) + self._noise_variances()[..., None] * columns

    def _dense(self) -> Tensor:
        return self._entries()._dense() + torch.diag_embed(self._noise_variances())

    def _diagonal(self) -> Tensor:
        return self.scale[..., 0] + self._noise_variances()

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if is_everything(row_index) and is_everything(col_index):
            return super()._getitem(row_index, col_index, *batch_indices)
        return self._as_sum()._getitem(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self._as_sum()._get_indices(row_index, col_index, *batch_indices)
