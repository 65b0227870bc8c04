"""The covariance of training data on a sparse grid, as a `LinearOperator`.

`TrainingOperator` passes solves, products and log-determinants to the solvers of `inference`, in
place of linear_operator's dense or iterative ones. It is a `KroneckerCombinationLinearOperator`
without noise, and adding a diagonal makes it a `NoisyOperator`. `RootOperator` and
`CholeskyOperator` are the noise-free matrix's square roots.
"""

import warnings
from dataclasses import replace
from typing import Any, Self

import torch
from linear_operator import LinearOperator
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from linear_operator.operators.triangular_linear_operator import _TriangularLinearOperatorBase
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from gpsparse._callers import likelihood_is_being_estimated
from gpsparse._checks import AUTOGRAD_COPIES, as_targets, require_dense_fits
from gpsparse.core.cholesky import combination_solve
from gpsparse.inference.posterior import Posterior, likelihood_terms
from gpsparse.inference.problems import Memo, Problem, Problems, Structure
from gpsparse.inference.solver import ExactSolver, GridSolver
from gpsparse.operators.pairwise import (
    PriorOperator,
    ScaledOperator,
    is_everything,
    strict_cholesky,
)


class TrainingOperator(ScaledOperator):
    """scale × (K + diag(noise)) on a design followed by any extra points.

    The arguments are those of `Problem`.
    """

    def __init__(
        self,
        scale: Tensor,
        lengthscale: Tensor,
        extra: Tensor,
        noise: Tensor,
        *,
        structure: Structure,
    ) -> None:
        super().__init__(scale, lengthscale, extra, noise, structure=structure)
        _, self._lengthscale, self._extra, self._noise = self._args
        self.structure, self._memo = structure, Memo()

    def with_relative_noise(self, noise: Tensor) -> "NoisyOperator":
        """This covariance, with its noise replaced. `noise` is as in `Problem`."""
        return NoisyOperator(
            self.scale, self._lengthscale, self._extra, noise, structure=self.structure
        )

    def with_noise(self, variances: Tensor) -> "NoisyOperator":
        """This covariance, with its noise replaced by `variances`, (..., n), except at NaNs."""
        variances = variances[..., None, :]
        present = self._noise if self._noise.shape[-1] else 0.0
        given = variances.nan_to_num() / self.scale
        return self.with_relative_noise(torch.where(variances.isnan(), present, given))

    def allowing_missing(self) -> Self:
        """This covariance, whose `condition` then takes a NaN target for a failed run."""
        return type(self)(*self._args, structure=replace(self.structure, allows_missing=True))

    def condition(self, targets: Tensor, prior_mean: Tensor) -> Posterior:
        """The posterior, given `targets` of shape (..., n) or (..., n, 1). O(n)."""
        targets = as_targets(targets, self.shape[-1])
        return Posterior.given(
            targets, prior_mean, self.scale, self.structure, self._problem(), self._memo
        )

    def _problem(self) -> Problem:
        return Problem(self._lengthscale, self._extra, self._noise, self.scale.new_zeros(1, 0))

    def _problems(self) -> Problems:
        return Problems(self.structure, self._problem(), self._memo)

    def _size(self) -> torch.Size:
        size = self.structure.layout.size + self._extra.shape[-2]
        return torch.Size([*self.scale.shape[:-2], size, size])

    def _transpose_nonbatch(self) -> Self:
        return self

    def _pairwise(self) -> PriorOperator:
        """The noise-free part, entry by entry."""
        points = self.structure.layout.points.to(self.device)
        if self._extra.shape[-2]:
            points = torch.cat([points.expand(*self.batch_shape, -1, -1), self._extra], -2)
        nu, inputs = self.structure.nu, self.structure.layout.inputs
        return PriorOperator(self.scale, points, points, self._lengthscale, nu=nu, inputs=inputs)

    def _indexable(self) -> LinearOperator:
        """The whole matrix, in a form whose rows and columns can be selected."""
        return self._pairwise()

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if is_everything(row_index) and is_everything(col_index):
            return super()._getitem(row_index, col_index, *batch_indices)
        return self._indexable()._getitem(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self._indexable()._get_indices(row_index, col_index, *batch_indices)

    def product(self, columns: Tensor) -> Tensor:
        layout = self.structure.layout
        size, on_grid = layout.size, Problem.noise_free(self._lengthscale)

        def multiply(solver: GridSolver, values: Tensor) -> tuple[Tensor]:
            return (layout.unsorted(solver.factor.multiply(layout.sorted(values))),)

        (product,) = Problems(self.structure, on_grid, self._memo).map(
            multiply, columns[..., :size, :]
        )
        product = self.scale * product
        if self._extra.shape[-2]:
            border = self._pairwise()[..., size:, :]
            product = product + border.mT.product(columns[..., size:, :])[..., :size, :]
            product = torch.cat([product, border.product(columns)], -2)
        return product

    def _matmul(self, rhs: Tensor) -> Tensor:
        if likelihood_is_being_estimated():
            warnings.warn(
                "GPyTorch is estimating this likelihood by conjugate gradients, because the "
                "design's covariance is wrapped in another. For the exact value use gpsparse.fit, "
                "SparseGridGP or NoiselessLikelihood.",
                PerformanceWarning,
                stacklevel=2,
            )
        return super()._matmul(rhs)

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
        (solution,) = self._problems().map(lambda solver, y: (solver.solve(y),), columns)
        solution = self._like(solution / self.scale, right_tensor)
        return solution if left_tensor is None else left_tensor.to(solution) @ solution

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        given = self.scale.new_zeros(self.shape[-1]) if inv_quad_rhs is None else inv_quad_rhs
        columns = self._as_columns(given)
        quadratic, log_determinant, _ = likelihood_terms(self._problems(), self.scale, columns)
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
        return self.with_relative_noise(noise + self._noise if self._noise.shape[-1] else noise)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, ConstantDiagLinearOperator):
            return self.add_diagonal(other.diag_values)
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other.diagonal())
        return super().__add__(other)


class KroneckerCombinationLinearOperator(TrainingOperator):
    """K = LLᵀ with L = R (L₁ ⊗ … ⊗ L_d) Rᵀ, where R selects the design from the full grid.

    Get one from `kernel(grid.points).evaluate_kernel()`. `matmul`, `solve`, `inv_quad_logdet`,
    `logdet`, `diagonal`, `root_decomposition` and sampling are exact, batched and differentiable,
    and cost O(N) per column. So does `cholesky` if the rows are in the design's own order; in any
    other order a triangular factor has no structure, and is dense.
    """

    def combination_solve(self, right_tensor: Tensor) -> Tensor:
        """K⁻¹y by Algorithm 1 of the paper: a signed sum of Kronecker solves on full sub-grids.

        Equal to `solve`, which is faster because it does once the work that sub-grids share.
        """
        if self._extra.shape[-2]:
            raise ValueError("Algorithm 1 needs a design without extra points. Use `solve`.")

        def solve(solver: ExactSolver, values: Tensor) -> tuple[Tensor]:
            layout = solver.layout
            return (layout.unsorted(combination_solve(solver.factor, layout.sorted(values))),)

        (solution,) = self._problems().map(solve, self._as_columns(right_tensor))
        return self._like(solution / self.scale, right_tensor)

    def precision_diagonal(self) -> Tensor:
        """diag K⁻¹, (..., n)."""
        ones = self.scale.new_ones(self.shape[-1], 1)
        (diagonal,) = self._problems().map(lambda solver, _: (solver.precision_diagonal(),), ones)
        return (diagonal / self.scale)[..., 0]

    def entries(self) -> Tensor:
        return self._pairwise().entries()

    def _diagonal(self) -> Tensor:
        return self.scale[..., 0].expand(self.shape[:-1]).contiguous()

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        if self._extra.shape[-2] or self.structure.layout.order is not None:
            return super()._cholesky(upper)
        scale = self.scale.sqrt()
        return CholeskyOperator(
            scale, self._lengthscale, structure=self.structure, transposed=upper
        )

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if self._extra.shape[-2]:
            return super().root_decomposition()
        root = RootOperator(self.scale.sqrt(), self._lengthscale, structure=self.structure)
        return RootLinearOperator(root)


class NoisyOperator(TrainingOperator):
    """K + Σ. Products are exact and O(N); solves are dense when small, and iterative otherwise."""

    def noise_variances(self) -> Tensor:
        """The diagonal of Σ, (..., n)."""
        return (self.scale * self._noise)[..., 0, :].expand(self.shape[:-1])

    def _indexable(self) -> LinearOperator:
        return SumLinearOperator(self._pairwise(), DiagLinearOperator(self.noise_variances()))

    def product(self, columns: Tensor) -> Tensor:
        return super().product(columns) + self.noise_variances()[..., None] * columns

    def entries(self) -> Tensor:
        return self._pairwise().entries() + torch.diag_embed(self.noise_variances())

    def to_dense(self) -> Tensor:
        # With fast computations off, GPyTorch's own `log_prob` calls this and factorises the
        # result, so the limit must allow for autograd's copies.
        copies = AUTOGRAD_COPIES if torch.is_grad_enabled() and self.requires_grad else 1
        require_dense_fits(
            copies * self.shape.numel(),
            f"A noisy covariance of shape {tuple(self.shape)}, with any gradients,",
            "For its likelihood, use gpsparse.fit or "
            "gpytorch.settings.fast_computations(log_prob=True).",
        )
        return super().to_dense()

    def _diagonal(self) -> Tensor:
        return self.scale[..., 0] + self.noise_variances()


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
