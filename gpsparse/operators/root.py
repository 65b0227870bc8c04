"""The Kronecker Cholesky factor as an operator."""

from typing import Any, Self

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator
from linear_operator.operators.triangular_linear_operator import _TriangularLinearOperatorBase
from torch import Tensor

from gpsparse.inference.problems import Memo, Problem, Problems, Structure
from gpsparse.inference.solver import ExactSolver
from gpsparse.operators.base import ScaledOperator, is_everything


class RootOperator(ScaledOperator):
    """scale × L, Lᵀ, L⁻¹ or L⁻ᵀ, where L = H D^½ with its rows in the user's order. O(N)."""

    def __init__(
        self,
        scale: Tensor,
        lengthscale: Tensor,
        *,
        structure: Structure,
        transposed: bool = False,
        inverted: bool = False,
    ) -> None:
        super().__init__(
            scale, lengthscale, structure=structure, transposed=transposed, inverted=inverted
        )
        self._structure, self._transposed, self._inverted = structure, transposed, inverted
        self._memo = Memo()

    def _problems(self) -> Problems:
        return Problems(self._structure, Problem.noise_free(self._args[1]), self._memo)

    def _size(self) -> torch.Size:
        return torch.Size([*self.scale.shape[:-2], *[self._structure.layout.size] * 2])

    def _apply(self, solver: ExactSolver, columns: Tensor) -> tuple[Tensor]:
        layout, factor = solver.layout, solver.factor
        if self._inverted:
            return ((solver.whiten_transposed if self._transposed else solver.whiten)(columns),)
        if self._transposed:
            return (factor.colour_transposed(layout.sorted(columns)),)
        return (layout.unsorted(factor.colour(columns)),)

    def product(self, columns: Tensor) -> Tensor:
        return self.scale * self._problems().map(self._apply, columns)[0]

    def entries(self) -> Tensor:
        return self.product(torch.eye(self.shape[-1], dtype=torch.float64, device=self.device))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if is_everything(row_index) and is_everything(col_index):
            return super()._getitem(row_index, col_index, *batch_indices)
        return DenseLinearOperator(self.to_dense())._getitem(row_index, col_index, *batch_indices)

    def _transpose_nonbatch(self) -> Self:
        return self.__class__(*self._args, **self._kwargs | {"transposed": not self._transposed})

    def inverse(self) -> Self:
        constants = self._kwargs | {"inverted": not self._inverted}
        return self.__class__(1 / self.scale, self._args[1], **constants)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solution = self.inverse().matmul(right_tensor)
        return solution if left_tensor is None else left_tensor @ solution


class CholeskyOperator(RootOperator, _TriangularLinearOperatorBase):
    """A `RootOperator` on a design in its own row order, where it is triangular."""

    @property
    def upper(self) -> bool:
        return self._transposed

    def _diagonal(self) -> Tensor:
        ones = self.scale.new_ones(self.shape[-1], 1)
        power = -0.5 if self._inverted else 0.5
        (pivots,) = self._problems().map(lambda solver, x: (solver.factor.scale(x, power),), ones)
        return (self.scale * pivots)[..., 0].to(self.dtype)

    def _cholesky_solve(self, rhs: Tensor, upper: bool = False) -> Tensor:
        lower = self.mT if upper else self
        return lower.mT.solve(lower.solve(rhs))
