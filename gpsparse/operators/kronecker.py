"""The kernel matrix on a sparse grid."""

from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from gpsparse.inference.on_grid import ExactSolver
from gpsparse.linalg.combination import combination_solve
from gpsparse.operators.noisy import NoisyOperator
from gpsparse.operators.root import CholeskyOperator, RootOperator
from gpsparse.operators.training import TrainingOperator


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
            process = solver.process
            return (process.unsorted(combination_solve(solver.factor, process.sorted(values))),)

        (solution,) = self._systems().map(solve, self._as_columns(right_tensor))
        return self._like(solution / self.scale, right_tensor)

    def _with_noise(self, noise: Tensor) -> NoisyOperator:
        return NoisyOperator(self.scale, self._lengthscale, self._extra, noise, design=self._design)

    def _dense(self) -> Tensor:
        return self._entries()._dense()

    def _diagonal(self) -> Tensor:
        return self.scale[..., 0].expand(self.shape[:-1]).contiguous()

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        if self._extra.shape[-2] or self._design.grid._order is not None:
            return super()._cholesky(upper)
        scale = self.scale.sqrt()
        return CholeskyOperator(scale, self._lengthscale, design=self._design, transposed=upper)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if self._extra.shape[-2]:
            return super().root_decomposition()
        root = RootOperator(self.scale.sqrt(), self._lengthscale, design=self._design)
        return RootLinearOperator(root)
