"""What the covariances of training data share, with noise and without."""

from typing import Any, Self

import torch
from linear_operator import LinearOperator
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    RootLinearOperator,
)
from torch import Tensor

from gpsparse._checks import require_finite
from gpsparse.inference.solver import Solver
from gpsparse.inference.systems import Design, Memo, Problem, Systems
from gpsparse.operators.base import EVERYTHING, ScaledOperator, is_everything
from gpsparse.operators.dense import strict_cholesky
from gpsparse.operators.prior import PriorOperator


class TrainingOperator(ScaledOperator):
    """scale × (K + diag(noise)) on a design followed by any extra points.

    The arguments are those of `Problem`.
    """

    def __init__(
        self, scale: Tensor, lengthscale: Tensor, extra: Tensor, noise: Tensor, *, design: Design
    ) -> None:
        super().__init__(scale, lengthscale, extra, noise, design=design)
        _, self._lengthscale, self._extra, self._noise = self._args
        self._design, self._memo = design, Memo()

    def _with_noise(self, noise: Tensor) -> "TrainingOperator":
        raise NotImplementedError

    def _problem(self, missing: Tensor | None = None) -> Problem:
        missing = self.scale.new_zeros(1, 0) if missing is None else missing
        return Problem(self._lengthscale, self._extra, self._noise, missing)

    def _systems(self, missing: Tensor | None = None) -> Systems:
        return Systems(self._design, self._problem(missing), self._memo)

    def _split_missing(self, residuals: Tensor) -> tuple[Tensor, Tensor | None]:
        """Check data (..., n). Gives them with zeros for NaN, and `Problem.missing`."""
        missing = residuals.isnan() if self._design.allows_missing else None
        if missing is not None and missing.any():
            residuals, missing = residuals.masked_fill(missing, 0), missing[..., None, :].double()
        else:
            missing = None
        remedy = 'Repeat those runs, or mark them NaN and use SparseGridGP(..., missing="ignore").'
        require_finite(residuals, "y", remedy)
        return residuals, missing

    def _size(self) -> torch.Size:
        size = len(self._design.grid) + self._extra.shape[-2]
        return torch.Size([*self.scale.shape[:-2], size, size])

    def _transpose_nonbatch(self) -> Self:
        return self

    def _entries(self) -> PriorOperator:
        """The noise-free part, entry by entry."""
        points = self._design.grid.points.to(self.device)
        if self._extra.shape[-2]:
            points = torch.cat([points.expand(*self.batch_shape, -1, -1), self._extra], -2)
        return PriorOperator(self.scale, points, points, self._lengthscale, nu=self._design.nu)

    def _indexable(self) -> LinearOperator:
        """The whole matrix, in a form whose rows and columns can be selected."""
        return self._entries()

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if is_everything(row_index) and is_everything(col_index):
            return super()._getitem(row_index, col_index, *batch_indices)
        return self._indexable()._getitem(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self._indexable()._get_indices(row_index, col_index, *batch_indices)

    def _product(self, columns: Tensor) -> Tensor:
        size, nothing = len(self._design.grid), self.scale.new_zeros(1, 0)
        on_grid = Problem(self._lengthscale, nothing.T, nothing, nothing)

        def multiply(solver: Any, values: Tensor) -> tuple[Tensor]:
            return (solver.process.unsorted(solver.factor.multiply(solver.process.sorted(values))),)

        (product,) = Systems(self._design, on_grid, self._memo).map(
            multiply, columns[..., :size, :]
        )
        product = self.scale * product
        if self._extra.shape[-2]:
            border = self._entries()._getitem(slice(size, None), EVERYTHING)
            product = product + border.mT._product(columns[..., size:, :])[..., :size, :]
            product = torch.cat([product, border._product(columns)], -2)
        return product

    def _solve(
        self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0
    ) -> Tensor | tuple[Tensor, Tensor]:
        if num_tridiag:
            # Only GPyTorch's unevaluated kernel asks for this, to estimate a log-determinant.
            raise RuntimeError(
                "An exact log-determinant needs the evaluated kernel; got a lazy one. Call "
                "`.evaluate_kernel()` first."
            )
        return self.solve(rhs)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        columns = self._as_columns(right_tensor)
        (solution,) = self._systems().map(lambda solver, y: (solver.solve(y),), columns)
        solution = self._like(solution / self.scale, right_tensor)
        return solution if left_tensor is None else left_tensor.to(solution) @ solution

    def _likelihood_terms(
        self, columns: Tensor, missing: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """yᵀA⁻¹y, (..., C); and log det A and the number of observations, (...)."""

        def terms(solver: Solver, values: Tensor) -> tuple[Tensor, ...]:
            parts = solver.innovations(values)
            count = parts.shares.detach().sum().round()
            return parts.quadratic()[None], parts.logdet.view(1, 1), count.view(1, 1)

        quadratic, logdet, count = self._systems(missing).map(terms, columns)
        logdet = logdet + count * self.scale.double().log()
        return (quadratic / self.scale)[..., 0, :], logdet[..., 0, 0], count[..., 0, 0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        given = self.scale.new_zeros(self.shape[-1]) if inv_quad_rhs is None else inv_quad_rhs
        quadratic, log_determinant, _ = self._likelihood_terms(self._as_columns(given))
        quadratic = quadratic.sum(-1) if reduce_inv_quad else quadratic
        return (
            None if inv_quad_rhs is None else quadratic.to(self.dtype),
            log_determinant.to(self.dtype) if logdet else None,
        )

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor | None:
        return self.inv_quad_logdet(inv_quad_rhs, reduce_inv_quad=reduce_inv_quad)[0]

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        return strict_cholesky(self, upper).to(self.dtype)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return RootLinearOperator(self.cholesky())

    def root_inv_decomposition(self, *args: Any, **kwargs: Any) -> LinearOperator:
        return RootLinearOperator(self.root_decomposition().root.inverse().mT)

    def add_diagonal(self, diag: Tensor) -> "TrainingOperator":
        if diag.ndim and diag.shape[-1] not in (1, self.shape[-1]):
            raise RuntimeError(
                f"The noise needs 1 or {self.shape[-1]} values, one per training input; got shape "
                f"{tuple(diag.shape)}. Give one variance per run."
            )
        if not diag.requires_grad and not diag.any():
            return self._expand_batch(torch.broadcast_shapes(self.batch_shape, diag.shape[:-1]))
        noise = torch.atleast_1d(diag).to(self.scale)[..., None, :] / self.scale
        return self._with_noise(noise + self._noise if self._noise.shape[-1] else noise)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, ConstantDiagLinearOperator):
            return self.add_diagonal(other.diag_values)
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other.diagonal())
        return super().__add__(other)
