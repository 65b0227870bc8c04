"""Dense factorisations that never add jitter."""

from typing import Any, Self

import scipy.linalg.lapack
import torch
from linear_operator import LinearOperator
from linear_operator.operators import (
    CholLinearOperator,
    RootLinearOperator,
    TriangularLinearOperator,
)
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.memoize import cached
from torch import Tensor

from gpsparse._checks import require_dense_fits

# Pivots below this fraction of their diagonal entry are rounding error.
_NEGLIGIBLE = 1e-14


def strict_cholesky(covariance: LinearOperator, upper: bool) -> TriangularLinearOperator:
    """The dense Cholesky factor, or a `NotPSDError` that names the row where accuracy ends."""
    matrix = covariance.to_dense().double()
    factor, failed = torch.linalg.cholesky_ex(matrix)
    pivots, diagonal = (part.diagonal(dim1=-2, dim2=-1) for part in (factor, matrix))
    lost = ~(pivots.square() > torch.finfo(matrix.dtype).eps * diagonal)
    if failed.any() or lost.any():
        row = failed.max() - 1 if failed.any() else lost.nonzero()[0, -1]
        raise NotPSDError(
            f"A dense covariance needs to be positive definite in {matrix.dtype}; this one is "
            f"singular at row {int(row)}, and no jitter is added. Remove repeated points, shorten "
            "the lengthscales, add noise, or use a SparseGridKernel alone on its design."
        )
    return TriangularLinearOperator(factor.mT if upper else factor, upper=upper)


def semidefinite_root(matrix: Tensor) -> Tensor:
    """R with RRᵀ = matrix, (..., M, M): the Cholesky factor, pivoted if it is singular."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    pivots, diagonal = (part.diagonal(dim1=-2, dim2=-1) for part in (factor, matrix))
    singular = (failed > 0) | ~(pivots.square() > _NEGLIGIBLE * diagonal).all(-1)
    if not singular.any():
        return factor
    members, singular = matrix.reshape(-1, *matrix.shape[-2:]), singular.flatten()
    roots = torch.zeros_like(members)
    roots[~singular] = torch.linalg.cholesky(members[~singular])
    roots[singular] = torch.stack([_pivoted_root(member) for member in members[singular]])
    return roots.view_as(matrix)


def _pivoted_root(matrix: Tensor) -> Tensor:
    # Pivoting on correlations keeps the relative accuracy of variances that differ greatly.
    constant = matrix.detach().double().cpu()
    scale = torch.where(constant.diagonal() > 0, constant.diagonal().rsqrt(), 0)
    correlations = (constant * scale * scale[:, None]).clamp(-1, 1).numpy()
    tolerance = max(len(matrix), 100) * _NEGLIGIBLE
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(correlations, lower=True, tol=tolerance)
    kept = torch.as_tensor(order[:rank] - 1, dtype=torch.long, device=matrix.device)
    block = torch.linalg.cholesky(matrix[kept[:, None], kept])
    root = torch.linalg.solve_triangular(block, matrix[kept], upper=False).T
    # Rounding in a tiny variance's covariances must not inflate its samples.
    excess = root.detach().square().sum(1) / matrix.detach().diagonal().clamp_min(1e-300)
    root = root / excess.clamp_min(1).sqrt()[:, None]
    return torch.nn.functional.pad(root, (0, len(matrix) - rank))


class StrictSolves(LinearOperator):
    """Solves by `strict_cholesky` at every size: never by jitter, CG or Lanczos."""

    @cached(name="cholesky")
    def _cholesky(self, upper: bool = False) -> LinearOperator:
        return strict_cholesky(self, upper)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solution = CholLinearOperator(self.cholesky()).solve(right_tensor.double())
        solution = solution.to(right_tensor.dtype)
        return solution if left_tensor is None else left_tensor @ solution

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return CholLinearOperator(self.cholesky()).inv_quad(inv_quad_rhs.double(), reduce_inv_quad)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        return (
            None if inv_quad_rhs is None else self.inv_quad(inv_quad_rhs, reduce_inv_quad),
            2 * self.cholesky().diagonal().log().sum(-1) if logdet else None,
        )

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return RootLinearOperator(semidefinite_root(self.to_dense()))

    def root_inv_decomposition(self, *args: Any, **kwargs: Any) -> LinearOperator:
        return RootLinearOperator(self.cholesky().inverse().to_dense().mT.to(self.dtype))


class StrictDenseOperator(StrictSolves):
    """Any covariance, with `StrictSolves`."""

    def __init__(self, covariance: LinearOperator) -> None:
        super().__init__(covariance)
        self.covariance = covariance

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, *state["_args_memo"])

    def _size(self) -> torch.Size:
        return self.covariance.shape

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.covariance.matmul(rhs)

    def _transpose_nonbatch(self) -> Self:
        return self

    def _diagonal(self) -> Tensor:
        return self.covariance.diagonal()

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        return self.covariance._getitem(row_index, col_index, *batch_indices)

    def evaluate_kernel(self) -> Self:
        return self

    def to_dense(self) -> Tensor:
        require_dense_fits(self.shape.numel(), "This covariance", "Use fewer points.")
        return self.covariance.to_dense()
