"""Covariances between two sets of points, computed only where they are asked for."""

from typing import Any, Self

import torch
from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpsparse.inference.chunks import WORKING_NUMBERS
from gpsparse.operators.base import EVERYTHING, ScaledOperator, is_everything
from gpsparse.operators.dense import semidefinite_root


class PairwiseOperator(ScaledOperator):
    """scale × c(left, right), for points (..., M₁, d) and (..., M₂, d) and further parameters."""

    def __init__(
        self, scale: Tensor, left: Tensor, right: Tensor, *parameters: Tensor, **constants: Any
    ) -> None:
        super().__init__(scale, left, right, *parameters, **constants)
        self.left, self.right, *self._parameters = self._args[1:]

    def _variances(self) -> Tensor:
        """c(left, left), (..., M)."""
        raise NotImplementedError

    def _has_equal_sides(self) -> bool:
        return self.left.is_set_to(self.right) or torch.equal(self.left, self.right)

    def _size(self) -> torch.Size:
        return torch.Size([*self.left.shape[:-1], self.right.shape[-2]])

    def _transpose_nonbatch(self) -> Self:
        return self._rebuilt(self.scale, self.right, self.left, *self._parameters)

    def _product(self, columns: Tensor) -> Tensor:
        rows = max(WORKING_NUMBERS // max(self.batch_shape.numel() * self.shape[-1], 1), 1)
        if rows >= self.shape[-2]:
            return self._dense() @ columns

        def strip_product(start: int) -> Tensor:
            return self._getitem(slice(start, start + rows), EVERYTHING)._dense() @ columns

        starts = range(0, self.shape[-2], rows)
        return torch.cat([checkpoint(strip_product, s, use_reentrant=False) for s in starts], -2)

    def _diagonal(self) -> Tensor:
        if self._has_equal_sides():
            diagonal = self.scale[..., 0] * self._variances()
        else:
            scale, left, right, *parameters = (tensor.unsqueeze(-3) for tensor in self._args)
            pairs = self._rebuilt(
                scale, left.transpose(-3, -2), right.transpose(-3, -2), *parameters
            )
            diagonal = pairs._dense()[..., 0, 0]
        return diagonal.expand(self.shape[:-1]).to(self.dtype).contiguous()

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> Self:
        scale, left, right, *parameters = (tensor[batch_indices] for tensor in self._args)
        left = left if is_everything(row_index) else left[..., row_index, :]
        right = right if is_everything(col_index) else right[..., col_index, :]
        return self._rebuilt(scale, left, right, *parameters)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        scale, _, _, *parameters = self._args
        left = self.left[(*batch_indices, row_index)].unsqueeze(-2)
        right = self.right[(*batch_indices, col_index)].unsqueeze(-2)
        parameters = [tensor[batch_indices] for tensor in parameters]
        return self._rebuilt(scale[batch_indices], left, right, *parameters).to_dense()[..., 0, 0]

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """A root without jitter, so samples agree at repeated points. O(M³)."""
        return RootLinearOperator(semidefinite_root(self.to_dense()))
