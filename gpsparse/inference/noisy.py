"""Solvers for noisy values on the design, whose covariance is A = K + Σ with Σ diagonal.

Adding Σ destroys the Kronecker structure, so none of them is O(N). `problems.build_solver` takes
the first that applies:

- `RegressionSolver` is exact. It needs a design with one point per block, and gives no gradients in
  the hyperparameters.
- `DenseNoisySolver` is exact, for up to `DENSE_LIMIT` points.
- `IterativeNoisySolver` serves any size, by conjugate gradients. It estimates log det A.

The last two derive everything from solves with A, in their base class `NoisySolver`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from gpsparse._torch import is_watched
from gpsparse.axes.factors import AxisFactor
from gpsparse.compiled.lanes import LANES
from gpsparse.core.cholesky import GridFactor
from gpsparse.core.interpolant import WORKING_NUMBERS
from gpsparse.core.sweeps import SLAB_ENTRIES
from gpsparse.grids.index_set import IndexSet, Integers
from gpsparse.inference.iterative import (
    LowRank,
    ManyVariances,
    NotConverged,
    Preconditioned,
    best_preconditioned,
    conjugate_gradients,
)
from gpsparse.inference.solver import DirectSolver, GridSolver, Innovations, sparse_columns

#: Up to this many noisy observations are factorised densely, so their likelihood is exact.
DENSE_LIMIT = 4096
# The number of random probes that estimate log det A. Each costs a solve, and this many leave an
# error of the order of 0.01 per observation in the log likelihood and its gradient.
_PROBES = 8
# From this many points on, `ManyVariances` repays its set-up; and from this many, its unused lanes.
_MANY_POINTS, _FEW_POINTS = 16, 4
# Values far less noisy than the rest cost it steps and digits, so it needs a mean precision of at
# most this many times the median.
_MOST_UNEVEN = 30

# Limits for `RegressionSolver`. Up to this many points, `DenseNoisySolver` is as quick.
_FEWEST_POINTS = 600
# At this many inner points, their dense matrix takes 0.5 GB and about five seconds to factorise.
_MOST_INNER = 8192
# At this many multiplications, forming that matrix from a sparse H takes about as long again.
_MOST_PRODUCTS = 2e9


class NoisySolver(GridSolver):
    """Everything that follows from solves with A. `noise`, (N,), is the diagonal of Σ."""

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        super().__init__(factor)
        self._noise = self.layout.sorted(noise[:, None])

    @property
    def point_memory(self) -> int:
        return super().point_memory + 2 * self.layout.size

    def _solve_sorted(self, values: Tensor) -> Tensor:
        return self.layout.sorted(self.solve(self.layout.unsorted(values)))

    def surpluses(self, values: Tensor) -> Tensor:
        # y − ΣA⁻¹y equals KA⁻¹y, without its cancellation.
        values = self.layout.sorted(values)
        return self.factor.hierarchize(values - self._noise * self._solve_sorted(values))

    def _solve_for_weights(self, values: Tensor) -> Tensor:
        """A solve that may be less accurate, because `covariance_root` squares its error."""
        return self._solve_sorted(values)

    def _split_weights(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The weights w = A⁻¹k, and u − w, where u = K⁻¹k are the noise-free weights."""
        noise_free = self.factor.hierarchize_transposed(basis)
        shortfall = self._solve_for_weights(self._noise * noise_free)
        return noise_free - shortfall, shortfall

    def weights(self, basis: Tensor) -> Tensor:
        return self.layout.unsorted(self._split_weights(basis)[0])

    def covariance_root(self, basis: Tensor) -> Tensor:
        # The noise adds (u − w)ᵀK(u − w) + wᵀΣw to the variance. The true w minimises that, so an
        # error in w has only a second-order effect.
        weights, shortfall = self._split_weights(basis)
        bias = self.factor.colour_transposed(shortfall)
        return torch.cat([bias, self._noise.clamp_min(1e-300).sqrt() * weights])


class DenseNoisySolver(NoisySolver, DirectSolver):
    """Solves by Cholesky of H⁻¹AH⁻ᵀ = D + H⁻¹ΣH⁻ᵀ, which is accurate for any noise. O(N³)."""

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
    """Solves by preconditioned conjugate gradients on the exact O(N) product with K.

    The log-determinant and its derivatives are estimates, from fixed random probes. No iteration is
    differentiated: derivatives of every order follow from d(A⁻¹y) = A⁻¹(dy − dA A⁻¹y).

    Args:
        nu, lengthscale: Those of `factor`.
    """

    def __init__(
        self, factor: GridFactor, noise: Tensor, nu: Sequence[float], lengthscale: Tensor
    ) -> None:
        super().__init__(factor, noise)
        self._nu, self._parameters = nu, (lengthscale, self._noise)
        self._has_graph = lengthscale.requires_grad or noise.requires_grad
        # The factor builds its parts on first use, which must happen where autograd sees it.
        self.factor.multiply(self._noise)

    @cached_property
    def _system(self) -> Preconditioned:
        with torch.no_grad():
            return best_preconditioned(self.factor, self._noise)

    @cached_property
    def _many_variances(self) -> ManyVariances | None:
        """None if the noise is too small or too uneven for it, or if the solver has a graph."""
        is_even = (self._noise.median() / self._noise).mean() <= _MOST_UNEVEN
        if is_even and isinstance(self._system, LowRank) and not self._has_graph:
            with torch.no_grad(), suppress(torch.linalg.LinAlgError):
                return ManyVariances(self.factor, self._noise)
        return None

    @property
    def variance_memory(self) -> int:
        # Fewer points than this would leave lanes unused, and take as much memory.
        fills_lanes = WORKING_NUMBERS // LANES
        return self.point_memory if self._has_graph else min(self.point_memory, fills_lanes)

    def variance(self, x: Tensor) -> Tensor:
        is_constant = not (is_watched(x) or (torch.is_grad_enabled() and x.requires_grad))
        least = _FEW_POINTS if "_many_variances" in vars(self) else _MANY_POINTS
        if is_constant and len(x) >= least and (many := self._many_variances):
            located = map(self.factor.axes.locate, x.split(LANES))
            return torch.cat(
                [many(self.factor.basis(at), self.factor.variance(at)) for at in located]
            )
        chunks = x.split(max(WORKING_NUMBERS // self.point_memory, 1))
        return torch.cat([NoisySolver.variance(self, chunk) for chunk in chunks])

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
        return self._with_derivatives(self._iterate(values, tolerance * self._evenness), values)

    @cached_property
    def _evenness(self) -> float:
        """A factor on tolerances, which is 1 if all values are equally noisy.

        Very noisy values would else dominate a right-hand side's norm, or hide in a residual's.
        """
        noise = self._noise.detach()[self._noise > 0]
        lower_decile = noise.kthvalue(len(noise) // 10 + 1).values
        return float((lower_decile / noise.mean()).sqrt().clamp(1e-12, 1))

    def _with_derivatives(self, solution: Tensor, values: Tensor | None) -> Tensor:
        """A solution of Ax = `values` that autograd can follow. None stands for constant values."""
        return _Implicit.apply(self._solve_backward, solution, values, *self._parameters)

    def _solve_backward(self, grad: Tensor, solution: Tensor, _: Tensor) -> tuple[Any, ...]:
        dual = self._solve_sorted(grad)
        return dual, *self._slopes(-dual, solution)

    def _slopes(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        """The derivatives of Σ leftᵀ A right in λ and in Σ, with both sides held fixed."""
        lengthscale, create_graph = self._parameters[0], torch.is_grad_enabled()
        by_lengthscale = None
        if lengthscale.requires_grad:
            with torch.enable_grad():
                # `left` and `right` may depend on λ, but not on a fresh view of it.
                fresh = lengthscale.view_as(lengthscale)
                form = _bilinear_form(GridFactor(self.layout, self._nu, fresh), left, right).sum()
            (by_lengthscale,) = torch.autograd.grad(form, fresh, create_graph=create_graph)
        return by_lengthscale, (left * right).sum(1, keepdim=True)

    def _solve_for_weights(self, values: Tensor) -> Tensor:
        return self._solve_sorted(values, tolerance=1e-7)

    def solve(self, values: Tensor) -> Tensor:
        return self.layout.unsorted(self._solve_sorted(self.layout.sorted(values)))

    @torch.no_grad()
    def _logdet(self) -> tuple[Tensor, Tensor, Tensor]:
        """log det P + tr log(P⁻¹A), and A⁻¹z and P⁻¹z for its probes z ~ N(0, P)."""
        system = self._system
        probes = system.sample(_PROBES)
        solved, lanczos = conjugate_gradients(system.multiply, system.precondition, probes, 1e-4)
        value = system.logdet + self.layout.size * lanczos.log_moment().mean()
        return value, system.leave(solved), system.leave(system.precondition(probes))

    def innovations(self, values: Tensor) -> Innovations:
        values = self.layout.sorted(values)
        with torch.no_grad():
            solution, (logdet, solved, probes) = self._iterate(values, 1e-8), self._logdet()
            # This form of yᵀA⁻¹y is stationary at the solution, so an error in the solution has
            # only a second-order effect.
            quadratic = ((2 * values - self._noise * solution) * solution).sum(0)
            quadratic -= _bilinear_form(self.factor, solution, solution)

        def backward(grad: Tensor, _: Tensor, values: Tensor) -> tuple[Any, ...]:
            # d log det A = tr(A⁻¹ dA) is the mean of (A⁻¹z)ᵀ dA (P⁻¹z), for any fixed P.
            dual, probed = (
                self._with_derivatives(solution, values),
                self._with_derivatives(solved, None),
            )
            left = torch.cat([-grad[:-1] * dual, grad[-1] / _PROBES * probed], 1)
            return 2 * grad[:-1] * dual, *self._slopes(left, torch.cat([dual, probes], 1))

        terms = torch.cat([quadratic, logdet.view(1)])
        terms = _Implicit.apply(backward, terms, values, *self._parameters)
        zero = values.new_zeros(1, 1)
        errors = terms[:-1].clamp_min(1e-300).sqrt()[None]
        return Innovations(errors, zero, zero + self.layout.size, terms[-1])

    def precision_diagonal(self) -> Tensor:
        raise NotImplementedError(
            f"Leave-one-out with noise needs at most {DENSE_LIMIT:,} points; got "
            f"{self.layout.size:,}. Validate on held-out runs instead."
        )


def _bilinear_form(factor: GridFactor, left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ K right, column by column."""
    a, b = (factor.dehierarchize_transposed(side) for side in (left, right))
    return (factor.scale(a, 1) * b).sum(0)


class _Implicit(torch.autograd.Function):
    """Makes a `result` that was computed without a graph depend on `values` and `parameters`.

    `backward(grad, result, values)` must return the gradients in those. If it is differentiable
    itself, so is the result, to any order.
    """

    @staticmethod
    def forward(
        ctx: Any,
        backward: Callable[..., tuple[Any, ...]],
        result: Tensor,
        values: Tensor | None,
        *parameters: Tensor,
    ) -> Tensor:
        ctx.rule, result = backward, result.clone()
        ctx.save_for_backward(result, values)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        slopes = zip(ctx.rule(grad, *ctx.saved_tensors), ctx.needs_input_grad[2:])
        return None, None, *(slope if needed else None for slope, needed in slopes)


class RegressionSolver(DirectSolver):
    """y = Hs + ε as a linear regression on the surpluses, of precision P = D⁻¹ + HᵀΣ⁻¹H.

    A point is *outer* if the design lacks its next level along every axis, and *inner* otherwise.
    An outer point's surplus enters no other value, so it merely adds its D to that point's noise.
    That leaves a dense Cholesky factor L for the n inner points, which are about half of all at d =
    8. It costs O(n³) once, and O(n²) a column. There is no gradient in λ or Σ.

    Wy stacks the fitted surpluses over √D and the residuals over √Σ, so it has 2N rows.

    Args:
        noise: (N,) the diagonal of Σ, all positive.
    """

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        super().__init__(factor)
        self._noise = self.layout.sorted(noise[:, None])
        self._pivots = factor.log_pivots.clamp_min(-600).exp()
        self._inner = torch.from_numpy(_inner_rows(factor.index_set)).to(noise.device)
        outer_pivots = self._pivots.index_fill(0, self._inner, 0)
        #: The weight of an outer point's own value in its surplus; 0 for the inner ones.
        self._own_weight = outer_pivots / (outer_pivots + self._noise)
        roots = (outer_pivots + self._noise).rsqrt()[:, 0].cpu().numpy()
        columns = sparse_columns(factor, AxisFactor.dehierarchize, self._inner.cpu().numpy())
        design = scipy.sparse.diags_array(roots) @ columns
        precision = torch.from_numpy((design.T @ design).toarray()).to(noise)
        precision.diagonal().add_(1 / self._pivots[self._inner, 0])
        self._cholesky = torch.linalg.cholesky(precision)
        self._logdet = (
            (outer_pivots + self._noise).log().sum()
            + self._pivots[self._inner].log().sum()
            + 2 * self._cholesky.diagonal().log().sum()
        )
        amplified = factor.hierarchize(self._noise, squared=True)
        self._first_guess = [
            part / (self._pivots + amplified) for part in (self._pivots, amplified)
        ]

    @property
    def point_memory(self) -> int:
        return super().point_memory + 4 * self.layout.size

    def _reduced(self, values: Tensor) -> Tensor:
        """L⁻¹ times what is left for the inner rows, once the outer ones are eliminated."""
        left = values - self.factor.dehierarchize_transposed(self._own_weight * values)
        return torch.linalg.solve_triangular(self._cholesky, left[self._inner], upper=False)

    def _covariance_times(self, values: Tensor) -> Tensor:
        """P⁻¹v."""
        inner = torch.linalg.solve_triangular(self._cholesky.T, self._reduced(values), upper=True)
        inner = torch.zeros_like(values).index_copy(0, self._inner, inner)
        return inner + self._own_weight * (self._noise * values - self.factor.dehierarchize(inner))

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The fitted surpluses, and the residuals y − Hs.

        Either may be the far smaller part of H⁻¹y, so neither is found by subtracting the other.
        """
        whole = self.factor.hierarchize(self.layout.sorted(values))
        signal, noise = (share * whole for share in self._first_guess)
        # The second pass restores the digits that forming HᵀΣ⁻¹H has cost.
        for _ in range(2):
            data_term = self.factor.dehierarchize_transposed(
                self.factor.dehierarchize(noise) / self._noise
            )
            step = self._covariance_times(data_term - signal / self._pivots)
            signal, noise = signal + step, noise - step
        return signal, self.factor.dehierarchize(noise)

    def surpluses(self, values: Tensor) -> Tensor:
        return self._split(values)[0]

    def whiten(self, values: Tensor) -> Tensor:
        signal, residuals = self._split(values)
        return torch.cat([signal * self._pivots.rsqrt(), residuals * self._noise.rsqrt()])

    def whiten_transposed(self, white: Tensor) -> Tensor:
        """Wᵀz, for z in the range of W."""
        return self.layout.unsorted(white[self.layout.size :] * self._noise.rsqrt())

    def surpluses_of_white(self, white: Tensor) -> Tensor:
        return white[: self.layout.size] * self._pivots.sqrt()

    def innovations(self, values: Tensor) -> Innovations:
        halves = values.new_full((2 * self.layout.size, 1), 0.5)
        return Innovations(self.whiten(values), 0 * halves, halves, self._logdet)

    def precision_diagonal(self) -> Tensor:
        size = self.layout.size
        slabs = torch.arange(size).to(self._inner).split(max(SLAB_ENTRIES // size, 1))
        units = (torch.nn.functional.one_hot(rows, size).T.to(self._noise) for rows in slabs)
        return torch.cat([self.whiten(slab).square().sum(0) for slab in units])[:, None]

    def weights(self, basis: Tensor) -> Tensor:
        values = self.factor.dehierarchize(self._covariance_times(basis))
        return self.layout.unsorted(values / self._noise)

    def covariance_root(self, basis: Tensor) -> Tensor:
        return torch.cat([self._reduced(basis), (self._own_weight * self._noise).sqrt() * basis])


def fits_regression(index_set: IndexSet) -> bool:
    """Whether `RegressionSolver` can factorise a design, and in seconds."""
    if not _FEWEST_POINTS < index_set.size == len(index_set.levels):
        return False
    row_lengths = (index_set.refined_levels + 1.0).prod(1)
    products = row_lengths @ row_lengths
    return products <= _MOST_PRODUCTS and len(_inner_rows(index_set)) <= _MOST_INNER


def suits_regression(factor: GridFactor, noise: Tensor) -> bool:
    """Whether `RegressionSolver` can serve: the design fits, with noise and no gradients."""
    if torch.is_grad_enabled() and (factor.log_pivots.requires_grad or noise.requires_grad):
        return False
    return bool((noise > 0).all()) and fits_regression(factor.index_set)


def _inner_rows(index_set: IndexSet) -> Integers:
    """The *inner* points: those for which the design has the next level along some axis."""
    return np.unique(index_set.parents()[2])
