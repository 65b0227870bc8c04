"""Noisy values on the design: A = K + Σ, with Σ diagonal."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from gpsparse.core.cholesky import GridFactor
from gpsparse.core.sweeps import SLAB_ENTRIES
from gpsparse.grids.index_set import IndexSet, Integers
from gpsparse.inference.iterative import (
    NotConverged,
    Preconditioned,
    best_preconditioned,
    conjugate_gradients,
)
from gpsparse.inference.solver import DirectSolver, GridSolver, Innovations

#: Up to this many noisy observations are factorised densely, so their likelihood is exact.
DENSE_LIMIT = 4096
# Each costs a solve. Against dense algebra at N = 351 and 545, for noise from 1e-8 to 1, this many
# gave the log likelihood within 0.006 an observation, and its gradient within 0.017.
_PROBES = 8

# Up to this size, factorising the whole covariance takes no longer.
_FEWEST_POINTS = 600
# The dense part then takes 0.5 GB, and about five seconds.
_MOST_INNER = 8192
# Forming that part from a sparse H takes about as long with this many products.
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
        """A solve that may be less accurate: see `covariance_root`."""
        return self._solve_sorted(values)

    def _split_weights(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The weights w = A⁻¹k, and what they lack of the noise-free weights u = K⁻¹k."""
        noise_free = self.factor.hierarchize_transposed(basis)
        lacking = self._solve_for_weights(self._noise * noise_free)
        return noise_free - lacking, lacking

    def weights(self, basis: Tensor) -> Tensor:
        return self.layout.unsorted(self._split_weights(basis)[0])

    def covariance_root(self, basis: Tensor) -> Tensor:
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
        return self._with_derivatives(self._iterate(values, tolerance), values)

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
                # The two sides may depend on λ, but not on this fresh view of it.
                fresh = lengthscale.view_as(lengthscale)
                energy = _energy(GridFactor(self.layout, self._nu, fresh), left, right).sum()
            (by_lengthscale,) = torch.autograd.grad(energy, fresh, create_graph=create_graph)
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
            # This form of yᵀA⁻¹y is stationary in the solution, whose error so enters squared.
            quadratic = ((2 * values - self._noise * solution) * solution).sum(0)
            quadratic -= _energy(self.factor, solution, solution)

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


def _energy(factor: GridFactor, left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ K right, column by column."""
    a, b = (factor.dehierarchize_transposed(side) for side in (left, right))
    return (factor.scale(a, 1) * b).sum(0)


class _Implicit(torch.autograd.Function):
    """A known result as a function of some values and parameters, given its backward pass.

    That is `backward(grad, result, values)`. If it is differentiable, so is this, to any order.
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


def fits_regression(index_set: IndexSet) -> bool:
    """Whether `RegressionSolver` can factorise a design, and in seconds."""
    if not _FEWEST_POINTS < index_set.size == len(index_set.levels):
        return False
    row_lengths = (index_set.refined_levels + 1.0).prod(1)
    products = row_lengths @ row_lengths
    return products <= _MOST_PRODUCTS and len(_inner_rows(index_set)) <= _MOST_INNER


def suits_regression(factor: GridFactor, noise: Tensor) -> bool:
    """Whether it can also serve this noise, and nothing needs the gradients that it lacks."""
    if torch.is_grad_enabled() and (factor.log_pivots.requires_grad or noise.requires_grad):
        return False
    return bool((noise > 0).all()) and fits_regression(factor.index_set)


def _inner_rows(index_set: IndexSet) -> Integers:
    """The points that have another above them."""
    return np.unique(index_set.parents()[2])


class RegressionSolver(DirectSolver):
    """y = Hs + ε as a linear regression on the surpluses, of precision P = D⁻¹ + HᵀΣ⁻¹H.

    The surplus of an outer point, which has none above it, enters no other value, so it merely adds
    its D to that point's noise. That leaves a dense Cholesky factor for the n inner points, about
    half of all at d = 8: O(n³) once, and O(n²) a column. It has no gradient in λ or Σ.

    Wy stacks the residuals over √Σ and the fitted surpluses over √D, so it has 2N rows.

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
        self._trust = outer_pivots / (outer_pivots + self._noise)
        roots = (outer_pivots + self._noise).rsqrt()[:, 0].cpu().numpy()
        design = scipy.sparse.diags_array(roots) @ _sparse_columns(
            factor, self._inner.cpu().numpy()
        )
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
        left = values - self.factor.dehierarchize_transposed(self._trust * values)
        return torch.linalg.solve_triangular(self._cholesky, left[self._inner], upper=False)

    def _covariance_times(self, values: Tensor) -> Tensor:
        """P⁻¹v."""
        inner = torch.linalg.solve_triangular(self._cholesky.T, self._reduced(values), upper=True)
        inner = torch.zeros_like(values).index_copy(0, self._inner, inner)
        return inner + self._trust * (self._noise * values - self.factor.dehierarchize(inner))

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The fitted surpluses, and the residuals y − Hs.

        Either may be the far smaller part of H⁻¹y, so neither is found by subtracting the other.
        """
        whole = self.factor.hierarchize(self.layout.sorted(values))
        signal, noise = (share * whole for share in self._first_guess)
        # The second pass restores the digits that forming HᵀΣ⁻¹H has cost.
        for _ in range(2):
            pull = self.factor.dehierarchize_transposed(
                self.factor.dehierarchize(noise) / self._noise
            )
            step = self._covariance_times(pull - signal / self._pivots)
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
        return torch.cat([self._reduced(basis), (self._trust * self._noise).sqrt() * basis])


def _sparse_columns(factor: GridFactor, columns: Integers) -> scipy.sparse.csr_array:
    """Some columns of H, as the product of one sparse matrix for each axis's sweep."""
    size = factor.layout.size
    matrix = scipy.sparse.eye_array(size, format="csr")[:, columns]
    for axis, rows, shapes in factor.index_set.fibres:
        identity = torch.eye(len(factor.layout.nodes[axis])).to(factor.log_pivots)
        along = factor.axes.factors[axis].dehierarchize(identity).cpu().numpy()
        entries = []
        for group, (length, count) in zip(rows.split([a * b for a, b in shapes]), shapes):
            fibres, (later, earlier) = (
                group.view(length, count).numpy(),
                np.tril_indices(length, -1),
            )
            values = along[later, earlier].repeat(count)
            entries.append((values, fibres[later].ravel(), fibres[earlier].ravel()))
        values, *where = map(np.concatenate, zip(*entries))
        matrix = matrix + scipy.sparse.csr_array((values, where), shape=(size, size)) @ matrix
    return matrix
