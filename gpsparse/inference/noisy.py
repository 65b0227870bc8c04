"""Noisy values on the design: A = K + Σ, with Σ diagonal."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsparse.core.cholesky import GridFactor
from gpsparse.inference.iterative import (
    NotConverged,
    Preconditioned,
    best_preconditioned,
    conjugate_gradients,
    noisy_product,
)
from gpsparse.inference.solver import DirectSolver, GridSolver, Innovations

#: Up to this many noisy observations are factorised densely, so their likelihood is exact.
DENSE_LIMIT = 4096
# Each costs a solve. This many estimate the log likelihood to about 0.01 an observation.
_PROBES = 8


class NoisySolver(GridSolver):
    """Everything that follows from solves with A. `noise`, (N,), is the diagonal of Σ."""

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        super().__init__(factor)
        self._noise = self.layout.sorted(noise[:, None])

    @property
    def point_width(self) -> int:
        return super().point_width + 2 * self.layout.size

    def _solve_sorted(self, values: Tensor) -> Tensor:
        return self.layout.sorted(self.solve(self.layout.unsorted(values)))

    def surpluses(self, values: Tensor) -> Tensor:
        # y − ΣA⁻¹y equals KA⁻¹y, without its cancellation.
        values = self.layout.sorted(values)
        return self.factor.hierarchize(values - self._noise * self._solve_sorted(values))

    def _solve_for_weights(self, values: Tensor) -> Tensor:
        """A solve that may be less accurate: see `spread`."""
        return self._solve_sorted(values)

    def _split_weights(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The weights w = A⁻¹k, and what they lack of the noise-free weights u = K⁻¹k."""
        noise_free = self.factor.hierarchize_transposed(basis)
        lacking = self._solve_for_weights(self._noise * noise_free)
        return noise_free - lacking, lacking

    def weights(self, basis: Tensor) -> Tensor:
        return self.layout.unsorted(self._split_weights(basis)[0])

    def spread(self, basis: Tensor) -> Tensor:
        # (u − w)ᵀK(u − w) + wᵀΣw is least at the true w, so an error in w enters only squared.
        weights, lacking = self._split_weights(basis)
        bias = self.factor.colour_transposed(lacking)
        return torch.cat([bias, self._noise.clamp_min(1e-300).sqrt() * weights])


class DenseNoisySolver(NoisySolver, DirectSolver):
    """By Cholesky of H⁻¹AH⁻ᵀ = D + H⁻¹ΣH⁻ᵀ, which stays accurate for any noise. O(N³)."""

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        super().__init__(factor, noise)
        mixed = self.factor.hierarchize(self.factor.hierarchize(self._noise[:, 0].diag()).T)
        self._cholesky = torch.linalg.cholesky(mixed + self.factor.log_pivots[:, 0].exp().diag())

    def whiten(self, values: Tensor) -> Tensor:
        surpluses = self.factor.hierarchize(self.layout.sorted(values))
        return torch.linalg.solve_triangular(self._cholesky, surpluses, upper=False)

    def _back_substitute(self, white: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._cholesky.T, white, upper=True)

    def whiten_transposed(self, white: Tensor) -> Tensor:
        return self.layout.unsorted(
            self.factor.hierarchize_transposed(self._back_substitute(white))
        )

    def surpluses_of_white(self, white: Tensor) -> Tensor:
        return self.factor.scale(self._back_substitute(white), 1)

    def innovations(self, values: Tensor) -> Innovations:
        ones = torch.ones_like(self._noise)
        logdet = 2 * self._cholesky.diagonal().log().sum()
        return Innovations(self.whiten(values), 0 * ones, ones, logdet)

    def precision_diagonal(self) -> Tensor:
        return self.whiten(torch.eye(self.layout.size).to(self._noise)).square().sum(0)[:, None]


class IterativeNoisySolver(NoisySolver):
    """By preconditioned conjugate gradients on the exact O(N) product with K.

    The log-determinant and its gradient are estimates, from fixed random probes.
    """

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        super().__init__(factor, noise)
        # The factor builds its parts on first use, which must happen where autograd sees it.
        self.factor.multiply(self._noise)

    @cached_property
    def _system(self) -> Preconditioned:
        with torch.no_grad():
            return best_preconditioned(self.factor, self._noise)

    def converges_within(self, iterations: int) -> bool:
        """Whether a solve with a random right-hand side takes no more iterations than this."""
        values = self._noise.new_tensor(np.random.default_rng(0).normal(size=self._noise.shape))
        try:
            self._iterate(values, 1e-7, iterations)
        except NotConverged:
            return False
        return True

    @torch.no_grad()
    def _iterate(self, values: Tensor, tolerance: float, iterations: int | None = None) -> Tensor:
        system = self._system
        solution, _ = conjugate_gradients(
            system.multiply, system.precondition_solve, system.enter(values), tolerance, iterations
        )
        return system.leave(solution)

    def _solve_sorted(self, values: Tensor, tolerance: float = 1e-9) -> Tensor:
        solution = self._iterate(values, tolerance)
        if not torch.is_grad_enabled():
            return solution
        residual = values - noisy_product(self.factor, self._noise, solution)
        return solution + _ImplicitStep.apply(residual, self._solve_sorted)

    def _solve_for_weights(self, values: Tensor) -> Tensor:
        return self._solve_sorted(values, tolerance=1e-7)

    def solve(self, values: Tensor) -> Tensor:
        return self.layout.unsorted(self._solve_sorted(self.layout.sorted(values)))

    def _energy(self, left: Tensor, right: Tensor) -> Tensor:
        """leftᵀ A right, column by column."""
        a, b = (self.factor.dehierarchize_transposed(side) for side in (left, right))
        return (self.factor.scale(a, 1) * b + self._noise * left * right).sum(0)

    def _logdet(self) -> Tensor:
        """log det P + tr log(P⁻¹A), with the gradient tr(A⁻¹ dA), for probes z ~ N(0, P)."""
        with torch.no_grad():
            system = self._system
            probes = system.sample(_PROBES)
            solved, lanczos = conjugate_gradients(
                system.multiply, system.precondition, probes, 1e-4
            )
            value = system.logdet + self.layout.size * lanczos.log_moment().mean()
            left, right = system.leave(solved), system.leave(system.precondition(probes))
        trace = self._energy(left, right).mean()
        return value + (trace - trace.detach())

    def innovations(self, values: Tensor) -> Innovations:
        values = self.layout.sorted(values)
        solution = self._iterate(values, 1e-8)
        # This form of yᵀA⁻¹y is stationary in the solution, so its gradient needs no second solve.
        quadratic = 2 * (values * solution).sum(0) - self._energy(solution, solution)
        zero = values.new_zeros(1, 1)
        errors = quadratic.clamp_min(1e-300).sqrt()[None]
        return Innovations(errors, zero, zero + self.layout.size, self._logdet())

    def precision_diagonal(self) -> Tensor:
        raise NotImplementedError(
            f"Leave-one-out with noise needs at most {DENSE_LIMIT:,} points; got "
            f"{self.layout.size:,}. Validate on held-out runs instead."
        )


class _ImplicitStep(torch.autograd.Function):
    """A⁻¹r for a residual r that has converged to zero: nothing forward, one solve backward."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(grad), None
