"""Covariances between two sets of points, computed only where they are asked for."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, RootLinearOperator
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpsparse._eager import eager
from gpsparse.axes.matern import correlation
from gpsparse.grids.layout import Box
from gpsparse.inference.chunks import WORKING_NUMBERS
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.prediction import posterior_covariance, posterior_variance
from gpsparse.inference.problems import Memo, Problem, Problems, Structure
from gpsparse.operators.base import EVERYTHING, ScaledOperator, is_everything
from gpsparse.operators.dense import StrictSolves, semidefinite_root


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

    def product(self, columns: Tensor) -> Tensor:
        rows = max(WORKING_NUMBERS // max(self.batch_shape.numel() * self.shape[-1], 1), 1)
        if rows >= self.shape[-2]:
            return self.entries() @ columns

        def strip_product(start: int) -> Tensor:
            return self._getitem(slice(start, start + rows), EVERYTHING).entries() @ columns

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
            diagonal = pairs.entries()[..., 0, 0]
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


class PriorOperator(PairwiseOperator):
    """scale × ∏ⱼ φ(νⱼ, λⱼ) between any two sets of points. Nothing is computed until it is used.

    Args:
        lengthscale: (..., 1, d).
        box: The inputs, whose distributions may change the kernel's units.
        diagnose: Says why points (n, d) are not the design; None where that is not in question.
    """

    _box: Box | None = None

    def __init__(
        self,
        scale: Tensor,
        left: Tensor,
        right: Tensor,
        lengthscale: Tensor,
        *,
        nu: tuple[float, ...],
        box: Box | None = None,
        diagnose: Callable[[Tensor], str] | None = None,
    ) -> None:
        box = box if box is not None and any(box.laws) else None
        super().__init__(scale, left, right, lengthscale, nu=nu, box=box, diagnose=diagnose)
        self._nu, self._box, self._diagnose = nu, box, diagnose

    def _mismatch(self) -> str:
        fault = self._diagnose(self.left) if self._diagnose else "they are only a part of it"
        return f"The training inputs need to be the kernel's design, in any order, but {fault}."

    def mismatch_error(self) -> ValueError:
        """Why these points cannot be trained on without noise."""
        return ValueError(
            f"{self._mismatch()} Train on `grid.points`. Mark failed runs NaN and use "
            'SparseGridGP(..., missing="ignore"); add other points with `get_fantasy_model`; '
            "cross-validate with gpsparse.analysis.leave_one_out."
        )

    def _variances(self) -> Tensor:
        return self.left.new_ones(self.shape[:-1], dtype=torch.float64)

    def _strip(self, left: Tensor) -> Tensor:
        right, lengthscale = self.right.unsqueeze(-3), self._parameters[0].unsqueeze(-3)
        if self._box is not None:
            left, right = self._box.straightened(left), self._box.straightened(right)
        return self.scale * correlation(left.unsqueeze(-2), right, self._nu, lengthscale)

    def entries(self) -> Tensor:
        # Autograd would keep several copies of the matrix per axis.
        per_row = 4 * len(self._nu) * self.batch_shape.numel() * self.shape[-1]
        strips = self.left.split(max(WORKING_NUMBERS // max(per_row, 1), 1), dim=-2)
        if len(strips) == 1:
            return self._strip(self.left)
        return torch.cat([checkpoint(self._strip, s, use_reentrant=False) for s in strips], -2)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and self._diagnose:
            warnings.warn(
                f"{self._mismatch()} GPyTorch's dense or iterative algebra is used instead.",
                PerformanceWarning,
                stacklevel=2,
            )
        return super().__add__(other)


class PosteriorOperator(PairwiseOperator, StrictSolves):
    """Holds the points and the tensors of a `Problem`. Its diagonal costs O(M), not O(M²)."""

    def __init__(
        self,
        scale: Tensor,
        left: Tensor,
        right: Tensor,
        *problem: Tensor,
        structure: Structure,
        memo: Memo,
    ) -> None:
        super().__init__(scale, left, right, *problem, structure=structure, memo=memo)
        self._structure, self._memo = structure, memo

    @classmethod
    def of(cls, posterior: Posterior, x: Tensor) -> Self:
        """The covariance at points (..., M, d)."""
        problems = posterior.problems
        return cls(
            posterior.scale, x, x, *problems.batch, structure=problems.structure, memo=problems.memo
        )

    def _problems(self) -> Problems:
        return Problems(self._structure, Problem(*self._parameters), self._memo)

    def _variances(self) -> Tensor:
        return posterior_variance(self._problems(), self.left.double())

    @eager
    def _diagonal(self) -> Tensor:
        variances = super()._diagonal()
        if variances.requires_grad and (known := variances.detach() == 0).any():
            # A standard deviation has a kink at a run. Zero is a subgradient there.
            variances.register_hook(lambda grad: torch.where(known & ~grad.isfinite(), 0, grad))
        return variances

    @eager
    def entries(self) -> Tensor:
        left = self.left.double()
        if not self._has_equal_sides():
            return self.scale * posterior_covariance(self._problems(), left, self.right.double())
        right = left if self.left is self.right else self.right.double()
        covariance = posterior_covariance(self._problems(), left, right)
        return self.scale * (covariance + covariance.mT) / 2
