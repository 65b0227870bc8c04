"""The kernel matrix of points that are not the design."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpsparse.inference.chunks import WORKING_NUMBERS
from gpsparse.inference.process import correlation
from gpsparse.operators.pairwise import PairwiseOperator


class PriorOperator(PairwiseOperator):
    """scale × ∏ⱼ φ(νⱼ, λⱼ) between any two sets of points. Nothing is computed until it is used.

    Args:
        lengthscale: (..., 1, d).
        diagnose: Says why points (n, d) are not the design; None where that is not in question.
    """

    def __init__(
        self,
        scale: Tensor,
        left: Tensor,
        right: Tensor,
        lengthscale: Tensor,
        *,
        nu: tuple[float, ...],
        diagnose: Callable[[Tensor], str] | None = None,
    ) -> None:
        super().__init__(scale, left, right, lengthscale, nu=nu, diagnose=diagnose)
        self._nu, self._diagnose = nu, diagnose

    def _mismatch(self) -> str:
        fault = self._diagnose(self.left) if self._diagnose else "they are only a part of it"
        return f"The training inputs need to be the kernel's design, in any order, but {fault}."

    def mismatch_error(self) -> ValueError:
        """Why these points cannot be trained on without noise."""
        return ValueError(
            f"{self._mismatch()} Train on `grid.points`. Mark failed runs NaN and use "
            'SparseGridGP(..., missing="ignore"); add other points with `get_fantasy_model`.'
        )

    def _variances(self) -> Tensor:
        return self.left.new_ones(self.shape[:-1], dtype=torch.float64)

    def _strip(self, left: Tensor) -> Tensor:
        right, lengthscale = self.right.unsqueeze(-3), self._parameters[0].unsqueeze(-3)
        return self.scale * correlation(left.unsqueeze(-2), right, self._nu, lengthscale)

    def _dense(self) -> Tensor:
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
