"""Covariances between two sets of points, computed only where they are asked for.

`ScaledOperator` is the base of this package's structured operators. A `PairwiseOperator` holds two
sets of points, so slicing it only selects points, and its diagonal is cheap. The kernel returns a
`PriorOperator` off its design, and a prediction returns a `PosteriorOperator`.

linear_operator adds jitter, or switches to iterative methods, when a matrix is singular or large.
Where a dense factorisation is unavoidable, `StrictSolves`, `strict_cholesky` and
`semidefinite_root` do neither: they are exact, or they raise.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import scipy.linalg.lapack
import torch
from linear_operator import LinearOperator
from linear_operator.operators import (
    CholLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
    TriangularLinearOperator,
)
from linear_operator.utils.broadcasting import _matmul_broadcast_shape
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.memoize import cached
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpsparse._checks import require_dense_fits
from gpsparse._torch import eager
from gpsparse.axes.matern import correlation
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.problems import (
    WORKING_NUMBERS,
    Memo,
    Problem,
    Problems,
    Structure,
    posterior_covariance,
    posterior_variance,
)
from gpsparse.inputs.space import Inputs

EVERYTHING = slice(None)
# What pickles from earlier releases call the operators' keyword arguments.
_RENAMED = {"design": "structure", "box": "inputs"}

# Pivots below this fraction of their diagonal entry are rounding error.
_NEGLIGIBLE = 1e-14


class ScaledOperator(LinearOperator):
    """An output scale, (..., 1, 1), times a matrix that is defined by tensors (..., a, b).

    All arguments are broadcast to one batch shape without copying, because linear_operator indexes
    and permutes them alike. Arithmetic is in float64, and results take the scale's dtype. A
    subclass implements `entries` and `product`.
    """

    def __init__(self, scale: Tensor, *tensors: Tensor, **constants: Any) -> None:
        tensors = (scale, *tensors)
        shapes = {tensor.shape[:-2] for tensor in tensors}
        if len(shapes) > 1:
            shape = torch.broadcast_shapes(*shapes)
            tensors = tuple(tensor.expand(*shape, -1, -1) for tensor in tensors)
        super().__init__(*tensors, **constants)
        self.scale = tensors[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Rebuild from the constructor's arguments, which are all that stays the same between
        # releases.
        constants = state["_nondifferentiable_kwargs"]
        constants = {_RENAMED.get(key, key): value for key, value in constants.items()}
        type(self).__init__(self, *state["_args_memo"], **constants)

    def entries(self) -> Tensor:
        """The matrix, in float64."""
        raise NotImplementedError

    def product(self, columns: Tensor) -> Tensor:
        """The product with (..., n, C), in float64."""
        raise NotImplementedError

    def _rebuilt(self, *tensors: Tensor) -> Self:
        return self.__class__(*tensors, **self._kwargs)

    def _as_columns(self, tensor: Tensor) -> Tensor:
        _matmul_broadcast_shape(self.shape, tensor.shape)
        return tensor.double()[:, None] if tensor.ndim == 1 else tensor.double()

    def _like(self, result: Tensor, given: Tensor) -> Tensor:
        return (result[..., 0] if given.ndim == 1 else result).to(self.dtype)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._like(self.product(self._as_columns(rhs)), rhs)

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        # Plain autograd, unlike the inherited wrapper, gives derivatives of every order.
        if isinstance(other, LinearOperator):
            return MatmulLinearOperator(self, other)
        return self._matmul(other)

    def to_dense(self) -> Tensor:
        require_dense_fits(
            self.shape.numel(),
            f"Evaluating a covariance of shape {tuple(self.shape)}",
            "Ask for variances, or for fewer points at a time.",
        )
        return self.entries().expand(self.shape).to(self.dtype)

    def evaluate_kernel(self) -> Self:
        return self

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        # The inherited method may sample by an iterative approximation, and not the exact root.
        white = self.scale.new_empty(*self.shape[:-1], num_samples).normal_()
        return (self.root_decomposition().root @ white).movedim(-1, 0).contiguous()

    def _expand_batch(self, batch_shape: Sequence[int]) -> Self:
        return self._rebuilt(*(tensor.expand(*batch_shape, -1, -1) for tensor in self._args))

    def repeat(self, *sizes: Any) -> Self:
        sizes = tuple(sizes[0]) if len(sizes) == 1 else sizes
        if len(sizes) < self.dim() or sizes[-2:] != (1, 1):
            raise RuntimeError(f"Only batch dimensions can be repeated; got sizes {sizes}.")
        shape = (1,) * (len(sizes) - self.dim()) + tuple(self.batch_shape)
        if all(1 in pair for pair in zip(shape, sizes)):
            return self._expand_batch([a * b for a, b in zip(shape, sizes)])
        return self._rebuilt(*(tensor.repeat(*sizes) for tensor in self._args))

    def _mul_constant(self, other: Tensor) -> Self:
        return self._rebuilt(self.scale * other.to(self.scale)[..., None, None], *self._args[1:])

    def mul(self, other: Any) -> LinearOperator:
        # The inherited method forms a dense matrix if the scales are batched and this is not.
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        # The inherited method multiplies approximate roots.
        return DenseLinearOperator(self.to_dense() * other.to_dense())


def is_everything(index: Any) -> bool:
    """Whether an index is the whole slice, `:`."""
    return isinstance(index, slice) and index == EVERYTHING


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
    """Wraps any covariance, to give it the methods of `StrictSolves`."""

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
    # Rounding errors in the covariances can exceed a tiny variance. Rescale such rows, so that
    # their samples have no more than that variance.
    excess = root.detach().square().sum(1) / matrix.detach().diagonal().clamp_min(1e-300)
    root = root / excess.clamp_min(1).sqrt()[:, None]
    return torch.nn.functional.pad(root, (0, len(matrix) - rank))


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
    """scale × the product Matérn kernel, between any two sets of points.

    Args:
        lengthscale: (..., 1, d).
        inputs: The inputs. Points are warped by their distributions, if they have any.
        diagnose: Explains, for error messages, why points (n, d) are not the design. It is None
            unless this matrix could be a training covariance.
    """

    def __init__(
        self,
        scale: Tensor,
        left: Tensor,
        right: Tensor,
        lengthscale: Tensor,
        *,
        nu: tuple[float, ...],
        inputs: Inputs | None = None,
        diagnose: Callable[[Tensor], str] | None = None,
    ) -> None:
        inputs = inputs if inputs is not None and any(inputs.coordinate_distributions) else None
        super().__init__(scale, left, right, lengthscale, nu=nu, inputs=inputs, diagnose=diagnose)
        self._nu, self._inputs, self._diagnose = nu, inputs, diagnose

    def _mismatch(self) -> str:
        fault = self._diagnose(self.left) if self._diagnose else "they are only a part of it"
        return f"The training inputs need to be the kernel's design, in any order, but {fault}."

    def mismatch_error(self) -> ValueError:
        """The error for training without noise on these points, which are not the design."""
        return ValueError(
            f"{self._mismatch()} Train on `grid.points`. Mark failed runs NaN and use "
            'SparseGridGP(..., missing="ignore"); add other points with `get_fantasy_model`; '
            "cross-validate with gpsparse.analysis.leave_one_out."
        )

    def _variances(self) -> Tensor:
        return self.left.new_ones(self.shape[:-1], dtype=torch.float64)

    def _strip(self, left: Tensor) -> Tensor:
        right, lengthscale = self.right.unsqueeze(-3), self._parameters[0].unsqueeze(-3)
        if self._inputs is not None:
            left, right = self._inputs.warp_tensor(left), self._inputs.warp_tensor(right)
        return self.scale * correlation(left.unsqueeze(-2), right, self._nu, lengthscale)

    def entries(self) -> Tensor:
        # Autograd would keep several copies of the matrix per axis, so a large one is computed in
        # strips, which the backward pass computes again.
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
    """The posterior covariance of a `Problem` at some points. Its diagonal is O(M), not O(M²)."""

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
            # At a run the variance is zero, where its square root has an infinite slope. The
            # standard deviation has a kink there, and zero is a valid subgradient.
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
