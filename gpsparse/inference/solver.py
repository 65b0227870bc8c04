"""Solvers: one process of unit variance, conditioned on one pattern of observations.

`Solver` is the interface. `GridSolver` narrows it to observations on the design, and `DirectSolver`
to those whose covariance is factorised. Three solvers are here, and those for noise are in
`inference.noisy`:

- `ExactSolver` has a noise-free value at every point of the design.
- `MissingSolver` wraps a `DirectSolver`, and leaves out the runs that failed.
- `ExtraSolver` wraps a `GridSolver`, and adds points off the design.

The QR factorisations that `MissingSolver` needs are in `inference.qr`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from gpsparse._checks import require_dense_fits
from gpsparse._torch import can_read
from gpsparse.axes.factors import AxisFactor, Sites
from gpsparse.core.cholesky import CompiledFunction, GridFactor
from gpsparse.core.interpolant import WORKING_NUMBERS, Interpolant
from gpsparse.grids.index_set import Integers
from gpsparse.inference.qr import DenseQR, SparseQR

# The most failed runs, k. With noise or gradients, leaving them out costs O(N k²), which is minutes
# at this limit.
MAX_MISSING = 8192
# From this many failed runs on, a sparse factorisation repays its planning, and a product with the
# basis is quicker than evaluating k interpolants.
_MANY_MISSING = 200

# The most extra points. Their Schur complement is dense, and takes seconds to form and factorise at
# this limit.
MAX_EXTRA = 4096
# An extra point counts as a repeat if the earlier ones cut its variance to below this fraction.
_REPEAT = 1e-13


class PointFunction(NamedTuple):
    """A function of points, and the working memory, in numbers, that it needs for each."""

    evaluate: Callable[..., Tensor]
    memory: int


class Innovations(NamedTuple):
    """The data as r independent prediction errors: yᵀA⁻¹y = Σ errors² / variances.

    Attributes:
        errors: (r, C).
        log_variances: (r, 1).
        shares: (r, 1) each row's degrees of freedom, which sum to the number of observations. They
            are all 1 for an `ExactSolver`.
        logdet: log det A.
    """

    errors: Tensor
    log_variances: Tensor
    shares: Tensor
    logdet: Tensor

    def quadratic(self) -> Tensor:
        """yᵀA⁻¹y, (C,)."""
        return (self.errors * (-0.5 * self.log_variances).clamp_max(709).exp()).square().sum(0)


class Solver(ABC):
    """A process of unit variance, observed n times with covariance A.

    `values` are (n, C): C sets of observations, in the user's row order. Points are in the
    user's units. Everything is differentiable by plain autograd.

    Attributes:
        point_memory, pair_memory: Working memory, in numbers, per point of `variance` and per pair
            of points of `covariance`.
    """

    @property
    @abstractmethod
    def on_grid(self) -> "GridSolver":
        """The `GridSolver` for the design's rows alone."""

    @property
    @abstractmethod
    def point_memory(self) -> int: ...

    @property
    def variance_memory(self) -> int:
        """The working memory per point of `variance`, which is less if that is compiled."""
        return self.point_memory

    @property
    @abstractmethod
    def pair_memory(self) -> int: ...

    @abstractmethod
    def solve(self, values: Tensor) -> Tensor:
        """A⁻¹y."""

    @abstractmethod
    def innovations(self, values: Tensor) -> Innovations:
        """The parts of the log likelihood."""

    @abstractmethod
    def precision_diagonal(self) -> Tensor:
        """diag A⁻¹, (n, 1)."""

    @abstractmethod
    def mean(self, values: Tensor) -> PointFunction:
        """The posterior mean, from points (M, d) to (M, C)."""

    @abstractmethod
    def variance(self, x: Tensor) -> Tensor:
        """The posterior variance at points (M, d): (M,)."""

    @abstractmethod
    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """The posterior covariance of points (B, M₁, d) and (B, M₂, d): (B, M₁, M₂)."""

    def compiled_variance(self) -> tuple[CompiledFunction, ...]:
        """Compiled functions (g, h, ...) such that `variance` is g + ‖h‖² + ..., or else ()."""
        return ()


class GridSolver(Solver):
    """A solver for observations on the design, which works through the surpluses s.

    Write f(x) = φ(x)ᵀs + r(x), where the remainder r is independent of s and zero on the design.
    The posterior covariance is that of r, which is the noise-free one, plus φᵀ Cov(s | y) φ =
    ‖`covariance_root`(φ)‖². Both are sums of positive terms, so tiny variances keep their digits.
    """

    def __init__(self, factor: GridFactor) -> None:
        self.factor, self.layout = factor, factor.layout

    @property
    def on_grid(self) -> Self:
        return self

    @abstractmethod
    def surpluses(self, values: Tensor) -> Tensor:
        """E[s | y], (N, C), in the factor's row order."""

    @abstractmethod
    def covariance_root(self, basis: Tensor) -> Tensor:
        """Sᵀb, (any, M), where SSᵀ = Cov(s | y) and b = `basis` is M functionals of s, (N, M)."""

    @abstractmethod
    def weights(self, basis: Tensor) -> Tensor:
        """The weights of the observations, (N, M), in the posterior means of M functionals of s."""

    def covariance_root_at(self, x: Tensor, sites: Sites) -> Tensor:
        """`covariance_root` of the values at points (M, d), which `sites` locates."""
        return self.covariance_root(self.factor.basis(sites))

    @property
    def point_memory(self) -> int:
        return 3 * self.factor.axes.table_rows + 25 * self.factor.index_set.dim + self.pair_memory

    @property
    def pair_memory(self) -> int:
        return self.factor.pair_memory

    def mean(self, values: Tensor) -> PointFunction:
        interpolant = Interpolant(self.factor, self.surpluses(values))
        return PointFunction(interpolant, interpolant.memory)

    def variance(self, x: Tensor) -> Tensor:
        sites = self.factor.axes.locate(x)
        return self.factor.variance(sites) + self.covariance_root_at(x, sites).square().sum(0)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        first = self._roots_by_batch(left)
        second = first if right is left else self._roots_by_batch(right)
        return self._noise_free_covariance(left, right) + first @ second.mT

    def _noise_free_covariance(self, left: Tensor, right: Tensor) -> Tensor:
        sites = self.factor.axes.locate(left)
        return self.factor.covariance(
            sites, sites if right is left else self.factor.axes.locate(right)
        )

    def _roots_by_batch(self, x: Tensor) -> Tensor:
        points = x.flatten(0, 1)
        return self.covariance_root_at(points, self.factor.axes.locate(points)).T.unflatten(
            0, x.shape[:2]
        )


class DirectSolver(GridSolver):
    """A `GridSolver` with a factorisation A⁻¹ = WᵀW."""

    @abstractmethod
    def whiten(self, values: Tensor) -> Tensor:
        """Wy."""

    @abstractmethod
    def whiten_transposed(self, white: Tensor) -> Tensor:
        """Wᵀz."""

    @abstractmethod
    def surpluses_of_white(self, white: Tensor) -> Tensor:
        """`surpluses` of the observations W⁻¹z."""

    def solve(self, values: Tensor) -> Tensor:
        return self.whiten_transposed(self.whiten(values))

    def whitened_units(self, rows: Tensor) -> Tensor:
        """WE, where E holds the unit vectors of k `rows`."""
        units = self.factor.log_pivots.new_zeros(self.layout.size, len(rows))
        units[rows, torch.arange(len(rows))] = 1
        return self.whiten(units)


class ExactSolver(DirectSolver):
    """Noise-free values at every point of the design: A = K = H D Hᵀ. Everything is O(N)."""

    def whiten(self, values: Tensor) -> Tensor:
        return self.factor.whiten(self.layout.sorted(values))

    @torch.no_grad()
    def sparse_whitened_units(self, rows: Tensor) -> scipy.sparse.csr_array:
        """`whitened_units` as a sparse matrix."""
        factor = self.factor
        # An axis with fine levels is too long for its factor to be formed.
        if factor.axes.fine:
            return scipy.sparse.csr_array(self.whitened_units(rows).numpy())
        columns = self.layout.unsorted(torch.arange(self.layout.size))[rows].numpy()
        roots = factor.scale(torch.ones_like(factor.log_pivots), -0.5)[:, 0].numpy()
        surpluses = sparse_columns(factor, AxisFactor.hierarchize, columns)
        return scipy.sparse.diags_array(roots) @ surpluses

    def whiten_transposed(self, white: Tensor) -> Tensor:
        scaled = self.factor.scale(white, -0.5)
        return self.layout.unsorted(self.factor.hierarchize_transposed(scaled))

    def surpluses_of_white(self, white: Tensor) -> Tensor:
        return self.factor.scale(white, 0.5)

    def surpluses(self, values: Tensor) -> Tensor:
        return self.factor.hierarchize(self.layout.sorted(values))

    def innovations(self, values: Tensor) -> Innovations:
        log_pivots = self.factor.log_pivots
        shares = log_pivots.new_ones(1, 1).expand_as(log_pivots)
        return Innovations(self.surpluses(values), log_pivots, shares, log_pivots.sum())

    def precision_diagonal(self) -> Tensor:
        inverse = self.factor.scale(torch.ones_like(self.factor.log_pivots), -1)
        return self.layout.unsorted(self.factor.hierarchize_transposed(inverse, squared=True))

    def weights(self, basis: Tensor) -> Tensor:
        return self.layout.unsorted(self.factor.hierarchize_transposed(basis))

    def covariance_root(self, basis: Tensor) -> Tensor:
        return basis[:0]

    def covariance_root_at(self, x: Tensor, sites: Sites) -> Tensor:
        return x.new_zeros(0, len(x))

    @property
    def variance_memory(self) -> int:
        return 2 * (self.layout.dim + 1) if self.factor.axes.can_compile else self.point_memory

    def compiled_variance(self) -> tuple[CompiledFunction, ...]:
        return (self.factor.compiled_variance,) if self.factor.compiled_variance else ()

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return self._noise_free_covariance(left, right)


class MissingSolver(GridSolver):
    """The process given all but k rows, as a rank-k correction to a `complete` solver.

    Let E hold the unit vectors of the missing `rows`, and WE = QR. The missing values then have the
    posterior precision RᵀR, and their posterior mean is what minimises ‖Wy‖. Imputing that mean
    gives the exact posterior mean everywhere. Entries of `values` in the missing rows are ignored,
    but must be finite.

    The cost is at most O(N k²). Without noise, a value enters only the surpluses of the points
    above it, so WE is sparse. If no gradient is needed, that makes many failed runs far cheaper.
    """

    def __init__(self, complete: DirectSolver, rows: Tensor) -> None:
        super().__init__(complete.factor)
        size, count = self.layout.size, len(rows)
        if count > MAX_MISSING:
            raise ValueError(
                f"At most {MAX_MISSING:,} failed runs can be ignored; got {count:,}. Repeat some "
                "of them, or shrink the box to where the simulator works."
            )
        require_dense_fits(
            size * count, f"Ignoring {count:,} failed runs", "Repeat some, or use a smaller design."
        )
        self._complete, self._many = complete, count >= _MANY_MISSING
        pivots = self.factor.log_pivots
        constant = can_read(pivots) and not (torch.is_grad_enabled() and pivots.requires_grad)
        self._qr: DenseQR | SparseQR
        if self._many and constant and isinstance(complete, ExactSolver):
            self._qr = SparseQR(complete.sparse_whitened_units(rows))
        else:
            self._qr = DenseQR(complete.whitened_units(rows), likely_well_conditioned=self._many)
        self._rows = rows[self._qr.order]

    def _padded(self, on_support: Tensor) -> Tensor:
        zeros = on_support.new_zeros(self._qr.height, on_support.shape[1])
        return zeros.index_copy(0, self._qr.support, on_support)

    def _imputed(self, values: Tensor) -> Tensor:
        """The values, with their posterior means in the missing rows."""
        # The first pass starts from arbitrary values, and the second removes its rounding error.
        for _ in range(2):
            excess = self._qr.project(self._complete.whiten(values))
            step = torch.linalg.solve_triangular(self._qr.r, excess, upper=True)
            values = values.index_add(0, self._rows, -step)
        return values

    @cached_property
    def _effects(self) -> Tensor:
        """The surpluses, (N, k), of k independent components of the missing values' uncertainty."""
        return self._complete.surpluses_of_white(self._padded(self._qr.q))

    @cached_property
    def _effect_functions(self) -> Interpolant:
        return Interpolant(self.factor, self._effects)

    @cached_property
    def _solved_effects(self) -> Tensor:
        """A⁻¹ times the values that have those surpluses, (N, k)."""
        return self._complete.whiten_transposed(self._padded(self._qr.q))

    @property
    def point_memory(self) -> int:
        own = 2 * self.layout.size if self._many else self._effect_functions.memory
        return self._complete.point_memory + own

    def surpluses(self, values: Tensor) -> Tensor:
        return self._complete.surpluses(self._imputed(values))

    def solve(self, values: Tensor) -> Tensor:
        return self._complete.solve(self._imputed(values)).index_fill(0, self._rows, 0)

    def innovations(self, values: Tensor) -> Innovations:
        errors, log_variances, shares, logdet = self._complete.innovations(self._imputed(values))
        leverage = self._padded(self._qr.q.square().sum(1, keepdim=True))
        logdet = logdet + 2 * self._qr.r.diagonal().abs().log().sum()
        return Innovations(errors, log_variances, shares - leverage, logdet)

    def precision_diagonal(self) -> Tensor:
        diagonal = self._complete.precision_diagonal() - self._solved_effects.square().sum(
            1, keepdim=True
        )
        return diagonal.index_fill(0, self._rows, 0)

    def weights(self, basis: Tensor) -> Tensor:
        weights = self._complete.weights(basis) - self._solved_effects @ (self._effects.T @ basis)
        return weights.index_fill(0, self._rows, 0)

    def covariance_root(self, basis: Tensor) -> Tensor:
        if isinstance(self._qr, SparseQR):
            return self._qr.project(self.factor.scale(basis, 0.5))
        return torch.cat([self._complete.covariance_root(basis), self._effects.T @ basis])

    def compiled_variance(self) -> tuple[CompiledFunction, ...]:
        complete, effects = self._complete.compiled_variance(), self._effect_functions.compiled
        return (*complete, effects) if complete and effects else ()

    def covariance_root_at(self, x: Tensor, sites: Sites) -> Tensor:
        if self._many:
            return super().covariance_root_at(x, sites)
        return torch.cat(
            [self._complete.covariance_root_at(x, sites), self._effect_functions(x, sites).T]
        )


def sparse_columns(
    factor: GridFactor, apply: Callable[[AxisFactor, Tensor], Tensor], columns: Integers
) -> scipy.sparse.csr_array:
    """Some columns of H or H⁻¹, as the product of one sparse matrix for each axis's sweep.

    Args:
        apply: `AxisFactor.dehierarchize` for H, or `AxisFactor.hierarchize` for H⁻¹.
        columns: In the factor's row order, as the rows of the result are.
    """
    size = factor.layout.size
    matrix = scipy.sparse.eye_array(size, format="csr")[:, columns]
    for axis, rows, shapes in factor.index_set.fibres:
        identity = torch.eye(len(factor.layout.nodes[axis])).to(factor.log_pivots)
        along = apply(factor.axes.factors[axis], identity).numpy(force=True)
        entries, is_used = [], np.diff(matrix.indptr) > 0
        for group, (length, count) in zip(rows.split([a * b for a, b in shapes]), shapes):
            fibres = group.view(length, count).numpy()
            fibres = fibres[:, is_used[fibres].any(0)]
            later, earlier = np.tril_indices(length, -1)
            values = along[later, earlier].repeat(fibres.shape[1])
            entries.append((values, fibres[later].ravel(), fibres[earlier].ravel()))
        values, *where = map(np.concatenate, zip(*entries))
        matrix = matrix + scipy.sparse.csr_array((values, where), shape=(size, size)) @ matrix
    return matrix


class ExtraSolver(Solver):
    """A `GridSolver`'s posterior, conditioned on k more points by a Schur complement. O(k³).

    The rows of `values` are the design's N, then these k. A noise-free point that repeats an
    earlier one tells nothing new and is left out, once its value is seen to agree.

    Args:
        points: (k, d).
        noise: (k,) variances.
        observed: (k,) False where a run failed.
    """

    def __init__(
        self, on_grid: GridSolver, points: Tensor, noise: Tensor, observed: Tensor
    ) -> None:
        self._on_grid, self._size, self._all_points = on_grid, on_grid.layout.size, points
        self._schur = self._cross(points, points) + noise.diag()
        kept = observed & (self._schur.diagonal() > 0)
        while True:
            self._kept = kept.nonzero()[:, 0]
            block = self._schur[self._kept[:, None], self._kept]
            self._cholesky, failed = torch.linalg.cholesky_ex(block)
            repeats = ~(self._cholesky.diagonal().square() > _REPEAT * block.diagonal())
            if failed:
                repeats[int(failed) - 1 :] = True
            if not repeats.any():
                break
            kept[self._kept[repeats][0]] = False
        self._points, self._repeats = points[self._kept], (observed & ~kept).nonzero()[:, 0]

    def _cross(self, left: Tensor, right: Tensor) -> Tensor:
        """The covariance, given the design alone, of points (M₁, d) and (M₂, d): (M₁, M₂)."""
        rows = max(WORKING_NUMBERS // (max(len(right), 1) * self._on_grid.pair_memory), 1)
        if not len(left):
            return left.new_zeros(0, len(right))
        return torch.cat(
            [self._on_grid.covariance(a[None], right[None])[0] for a in left.split(rows)]
        )

    def _whiten(self, values: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._cholesky, values, upper=False)

    def _whiten_transposed(self, white: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._cholesky.T, white, upper=True)

    def _whitened_errors(self, values: Tensor, grid_mean: PointFunction) -> Tensor:
        """The whitened differences between the extra values and the design's predictions."""
        errors = values[self._size :] - grid_mean.evaluate(self._all_points)
        white = self._whiten(errors[self._kept])
        if len(self._repeats):
            cross = self._whiten(self._schur[self._kept[:, None], self._repeats])
            differences = (errors[self._repeats] - cross.T @ white).abs()
            conflicts = differences > 1e-4 * errors[self._repeats].abs() + 1e-6 * values.abs().amax(
                0
            )
            if conflicts.any():
                at = int(conflicts.any(1).nonzero()[0])
                raise ValueError(
                    "Noise-free data need one value per point; extra point "
                    f"{int(self._repeats[at])} repeats an earlier point with a value that differs "
                    f"by {differences[at].max():.3g}. Leave it out, or use a GaussianLikelihood."
                )
        return white

    def _in_all_rows(self, on_kept: Tensor) -> Tensor:
        zeros = on_kept.new_zeros(len(self._all_points), on_kept.shape[1])
        return zeros.index_copy(0, self._kept, on_kept)

    @cached_property
    def _grid_weights(self) -> Tensor:
        """The weights of the design's values in its predictions at the extra points, (N, k)."""
        require_dense_fits(self._size * len(self._points), "This solve", "Add fewer points.")
        factor = self._on_grid.factor
        basis = factor.basis(factor.axes.locate(self._all_points))
        return self._on_grid.weights(basis)[:, self._kept]

    @property
    def on_grid(self) -> GridSolver:
        return self._on_grid

    @property
    def point_memory(self) -> int:
        return self._on_grid.point_memory + len(self._points) * self.pair_memory

    @property
    def pair_memory(self) -> int:
        return self._on_grid.pair_memory

    def solve(self, values: Tensor) -> Tensor:
        on_grid = values[: self._size]
        extra = self._whiten_transposed(self._whitened_errors(values, self._on_grid.mean(on_grid)))
        design_part = self._on_grid.solve(on_grid) - self._grid_weights @ extra
        return torch.cat([design_part, self._in_all_rows(extra)])

    def innovations(self, values: Tensor) -> Innovations:
        on_grid = values[: self._size]
        design_part = self._on_grid.innovations(on_grid)
        pivots = self._cholesky.diagonal()[:, None]
        return Innovations(
            torch.cat(
                [
                    design_part.errors,
                    pivots * self._whitened_errors(values, self._on_grid.mean(on_grid)),
                ]
            ),
            torch.cat([design_part.log_variances, 2 * pivots.log()]),
            torch.cat([design_part.shares, torch.ones_like(pivots)]),
            design_part.logdet + 2 * pivots.log().sum(),
        )

    def precision_diagonal(self) -> Tensor:
        from_extra = self._whiten(self._grid_weights.T).square().sum(0)[:, None]
        extra = torch.cholesky_inverse(self._cholesky).diagonal()[:, None]
        return torch.cat(
            [self._on_grid.precision_diagonal() + from_extra, self._in_all_rows(extra)]
        )

    def mean(self, values: Tensor) -> PointFunction:
        grid_mean = self._on_grid.mean(values[: self._size])
        weights = self._whiten_transposed(self._whitened_errors(values, grid_mean))
        return PointFunction(
            lambda x: grid_mean.evaluate(x) + self._cross(self._points, x).T @ weights,
            grid_mean.memory + self.point_memory,
        )

    def as_expansion(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The mean as φ(x)ᵀs + c(x)ᵀw: the surpluses s, (N, C), and the weights w, (k, C).

        c is the noise-free covariance, given the design, of x with the points of `conditioning`.
        """
        on_grid, factor = values[: self._size], self._on_grid.factor
        weights = self._whiten_transposed(
            self._whitened_errors(values, self._on_grid.mean(on_grid))
        )
        surpluses = self._on_grid.surpluses(on_grid)
        if isinstance(self._on_grid, ExactSolver):
            return surpluses, weights
        # The extra values also inform the surpluses that failed runs or noise left uncertain, by
        # Cov(s | y) b for b = Σ wₖ φ(xₖ). That is the gradient of ½‖`covariance_root`(b)‖².
        size = max(WORKING_NUMBERS // self._size, 1)
        functionals = torch.zeros_like(surpluses)
        for points, own in zip(self._points.split(size), weights.split(size)):
            functionals += factor.basis(factor.axes.locate(points)) @ own
        with torch.enable_grad():
            root = self._on_grid.covariance_root(functionals.requires_grad_())
            return surpluses + torch.autograd.grad(root, functionals, root)[0], weights

    @property
    def conditioning(self) -> tuple[Tensor, Tensor]:
        """The extra points that count, (k, d), and the Cholesky factor of their covariance."""
        return self._points, self._cholesky

    def _explained(self, x: Tensor) -> Tensor:
        """The covariance of points (..., d) with each whitened extra value, (..., k)."""
        white = self._whiten(self._cross(self._points, x.flatten(0, -2)))
        return white.T.unflatten(0, x.shape[:-1])

    def variance(self, x: Tensor) -> Tensor:
        variance = self._on_grid.variance(x) - self._explained(x).square().sum(-1)
        # At an extra point, the variance may round to below zero. This raises it to zero but,
        # unlike a clamp, keeps its derivatives.
        return variance - variance.detach().clamp_max(0)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        first = self._explained(left)
        second = first if right is left else self._explained(right)
        return self._on_grid.covariance(left, right) - first @ second.mT


def require_few_extra(count: int) -> None:
    """Refuse more than `MAX_EXTRA` points."""
    if count > MAX_EXTRA:
        raise ValueError(
            f"At most {MAX_EXTRA:,} points can be added off the design; got {count:,}. Refine the "
            "design instead."
        )
