"""Preconditioned conjugate gradients on K + Σ, for noisy designs too large to factorise.

`conjugate_gradients` is the iteration. A `Preconditioned` is a system for it to solve, with a
preconditioner P: `Hierarchical` suits small noise, and `LowRank` large noise. `best_preconditioned`
chooses between them. `ManyVariances` is an iteration of its own, for variances at many points. It
and `LowRank` multiply many columns at once through `Regression`.

linear_operator's own routine stops on the mean residual of all columns, treats absolute values
below 1e-10 as zero and only warns on failure, none of which suits noise variances of 1e-10.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from gpsparse._torch import can_read, in_threads
from gpsparse.axes.factors import MAX_DENSE_NODES
from gpsparse.compiled.lanes import LANES, fma, full, kernel, load, store
from gpsparse.core.cholesky import Floats, GridFactor
from gpsparse.grids.index_set import Integers

# A solve that has not converged after this many iterations is taken to have failed.
MAX_ITERATIONS = 20_000
# Forming the low-rank preconditioner costs two sweeps per column.
_MAX_RANK = 2048
# Many variances repay a higher rank. Beyond this one, its dense solves outweigh the sweeps.
_MAX_RANK_FOR_MANY = 5120
# The relative error of such a variance is proven to be below this, rounding aside.
_VARIANCE_TOLERANCE = 1e-9
# Once noise dominates the surpluses, the hierarchical preconditioner is slower than its log det P
# suggests. It is then chosen only if its log det P per point is lower by this much.
_HIERARCHICAL_MARGIN = 3


class NotConverged(RuntimeError):
    """An iterative solve stopped short of its tolerance."""


class Lanczos(NamedTuple):
    """The step lengths α and direction updates β of conjugate gradients, (iterations, C).

    They define the Lanczos tridiagonal matrix. Both are zero once a column has converged.
    """

    steps: Tensor
    updates: Tensor

    def log_moment(self) -> Tensor:
        """Per column, the Gauss quadrature of zᵀ log(P⁻¹A) z for its normalised start z."""
        moments = []
        for alpha, beta in zip(self.steps.T.cpu().numpy(), self.updates.T.cpu().numpy()):
            alpha, beta = alpha[alpha > 0], beta[alpha > 0]
            diagonal = 1 / alpha + np.append(0, (beta / alpha)[:-1])
            values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, (beta**0.5 / alpha)[:-1])
            moments.append(vectors[0] ** 2 @ np.log(values))
        return self.steps.new_tensor(moments)


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    values: Tensor,
    tolerance: float,
    max_iterations: int | None = None,
) -> tuple[Tensor, Lanczos]:
    """Solve for (N, C) until each column's residual, in the norm of P⁻¹, falls by `tolerance`.

    Raises:
        NotConverged: If that takes more than `max_iterations`, by default `MAX_ITERATIONS`.
    """
    solution, residual = torch.zeros_like(values), values.clone()
    direction = precondition(residual)
    initial = energy = (residual * direction).sum(0)
    steps, updates = [torch.zeros_like(energy)], [torch.zeros_like(energy)]
    while (active := ~(energy.abs() <= tolerance**2 * initial)).any():
        if len(steps) > (max_iterations or MAX_ITERATIONS) or not (energy[active] > 0).all():
            raise NotConverged(
                "Conjugate gradients did not converge: the residual needs to fall to "
                f"{tolerance:g}, and is {(energy / initial)[active].abs().max().sqrt():.2g} "
                f"after {len(steps) - 1:,} iterations. Use shorter lengthscales or a larger noise, "
                "or NoiselessLikelihood if the noise is negligible."
            )
        product = multiply(direction)
        steps.append(torch.where(active, energy / (direction * product).sum(0), 0))
        solution.addcmul_(direction, steps[-1])
        residual.addcmul_(product, -steps[-1])
        preconditioned = precondition(residual)
        previous, energy = energy, (residual * preconditioned).sum(0)
        updates.append(torch.where(active, energy / previous, 0))
        direction = preconditioned.addcmul_(direction, updates[-1])
    return solution, Lanczos(torch.stack(steps), torch.stack(updates))


def noisy_product(factor: GridFactor, noise: Tensor, values: Tensor) -> Tensor:
    """(K + Σ)v, for the diagonal of Σ as (N, 1)."""
    return factor.multiply(values) + noise * values


@kernel
def _sweep_table(
    table: Floats,
    rows: Integers,
    shapes: Integers,
    matrix: Floats,
    is_upper: bool,
    start: float,
    stop: float,
    fibre: Floats,
) -> None:
    """Multiply one axis's fibres of a table, (N, LANES), by a triangular matrix, in place.

    Args:
        rows, shapes: Those of the axis's `Fibres`.
        start, stop: Which share of the fibres of each length to take, between 0 and 1.
        fibre: Working memory, (longest, LANES).
    """
    offset = 0
    for shape in range(len(shapes)):
        length, count = shapes[shape, 0], shapes[shape, 1]
        for first in range(offset + int(start * count), offset + int(stop * count)):
            for i in range(length):
                store(fibre, i, load(table, rows[first + i * count]))
            for i in range(length):
                product = full(0.0, table)
                for j in range(i if is_upper else 0, length if is_upper else i + 1):
                    product = fma(load(fibre, j), matrix[i, j], product)
                store(table, rows[first + i * count], product)
        offset += length * count


class Regression:
    """The precision of the whitened surpluses given the data, I + BᵀB with B = Σ^-½ H D^½.

    Products take *tables* of `LANES` columns, and overwrite them. A row is then a few SIMD
    registers, which makes a column's sweep several times cheaper than it is in `GridFactor`.

    Args:
        noise: (N, 1) the diagonal of Σ, all positive.

    Attributes:
        roots: (N, 1) D^½.
    """

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        self._factor, self._precisions = factor, 1 / noise
        self.roots = (factor.log_pivots / 2).exp()
        self._longest = max(map(len, factor.layout.nodes))
        self._is_compiled = can_read(noise, self.roots) and self._longest <= MAX_DENSE_NODES
        self._axes = []
        for axis, rows, shapes in factor.index_set.fibres if self._is_compiled else ():
            identity = torch.eye(len(factor.layout.nodes[axis])).to(noise)
            lower = factor.axes.factors[axis].dehierarchize(identity).numpy(force=True)
            self._axes.append((rows.numpy(), np.array(shapes), (lower.copy(), lower.T.copy())))

    def table(self) -> Tensor:
        """Zeros, (N, LANES)."""
        return self.roots.new_zeros(len(self.roots), LANES)

    def _sweep(self, table: Tensor, transposed: bool) -> Tensor:
        if not self._is_compiled:
            factor = self._factor
            sweep = factor.dehierarchize_transposed if transposed else factor.dehierarchize
            return table.copy_(sweep(table))

        def task(arguments: tuple[Any, ...], part: slice) -> None:
            start, stop, _ = part.indices(LANES)
            fibre = np.empty((self._longest, LANES))
            _sweep_table(table.numpy(), *arguments, start / LANES, stop / LANES, fibre)

        for rows, shapes, matrices in self._axes:
            arguments = rows, shapes, matrices[transposed], transposed
            in_threads(partial(task, arguments), LANES, float(shapes[:, 0] ** 2 @ shapes[:, 1]))
        return table

    def data_term(self, table: Tensor) -> Tensor:
        """HᵀΣ⁻¹H times a table."""
        return self._sweep(self._sweep(table, False).mul_(self._precisions), True)

    def squared_norms(self) -> Tensor:
        """Those of the columns of B, (N,), to about a tenth, from fixed random vectors."""
        generator, table, squares = torch.Generator().manual_seed(0), self.table(), []
        for _ in range(4):
            signs = 2 * torch.randint(2, table.shape, generator=generator, dtype=torch.int8) - 1
            table.copy_(signs).mul_(self._precisions.sqrt())
            squares.append(self._sweep(table, True).square_().mean(1))
        return torch.stack(squares).mean(0) * self.roots[:, 0] ** 2

    def cholesky(self, rows: Tensor) -> Tensor:
        """The factor of the precision's block on r `rows`. It costs 2r sweeps, and O(r³)."""
        table, roots = self.table(), self.roots[rows]
        block = roots.new_empty(len(rows), len(rows))
        for own, chosen in zip(block.split(LANES), rows.split(LANES)):
            table.zero_()[chosen, torch.arange(len(chosen))] = self.roots[chosen, 0]
            own.copy_((roots * self.data_term(table)[rows, : len(chosen)]).T)
        block.diagonal().add_(1)
        return torch.linalg.cholesky(block)


class Preconditioned(ABC):
    """The system T (K + Σ) Tᵀ, for a change of variables T, and an approximation P to it.

    T has determinant one, so the system has the same determinant as K + Σ.

    Attributes:
        logdet: log det P.
    """

    logdet: Tensor

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        self._factor, self._noise = factor, noise

    def enter(self, values: Tensor) -> Tensor:
        """Ty: a right-hand side in the system's variables."""
        return values

    def leave(self, solution: Tensor) -> Tensor:
        """Tᵀx: a solution of the system in the original variables."""
        return solution

    @abstractmethod
    def multiply(self, values: Tensor) -> Tensor:
        """T (K + Σ) Tᵀv."""

    @abstractmethod
    def precondition(self, values: Tensor) -> Tensor:
        """P⁻¹v."""

    def precondition_solve(self, values: Tensor) -> Tensor:
        """P⁻¹v for a better P, whose log det and samples are unknown. Solves need neither."""
        return self.precondition(values)

    def _column_norms(self) -> Tensor:
        """An estimate of the squared norm of each column of H, (N, 1)."""
        products = self._factor.dehierarchize_transposed(self._signs(16, 1))
        return products.square().mean(1, keepdim=True)

    @abstractmethod
    def sample(self, count: int) -> Tensor:
        """Fixed random vectors of covariance P, (N, count)."""

    def _signs(self, count: int, seed: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        bits = torch.randint(2, (len(self._noise), count), generator=generator)
        return (2 * bits - 1).to(self._noise)


class Hierarchical(Preconditioned):
    """T = H⁻¹ gives D + H⁻¹ΣH⁻ᵀ, and P is its diagonal. Exact as the noise vanishes."""

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        super().__init__(factor, noise)
        self._pivots = factor.log_pivots.exp()
        self._diagonal = self._pivots + factor.hierarchize(noise, squared=True)
        self.logdet = self._diagonal.log().sum()

    def enter(self, values: Tensor) -> Tensor:
        return self._factor.hierarchize(values)

    def leave(self, solution: Tensor) -> Tensor:
        return self._factor.hierarchize_transposed(solution)

    def multiply(self, values: Tensor) -> Tensor:
        return self._pivots * values + self.enter(self._noise * self.leave(values))

    def precondition(self, values: Tensor) -> Tensor:
        return values / self._diagonal

    def is_mostly_noise(self) -> bool:
        """Whether noise is most of the variance of most surpluses."""
        return bool((self._diagonal / self._pivots).median() > 2)

    @cached_property
    def _noise_weights(self) -> Tensor:
        """(N, 1): near 1 where noise outweighs a column of H D^½, and near 0 where it does not."""
        noise = self._noise.mean()
        return (noise / (noise + self._pivots * self._column_norms())).sqrt()

    def precondition_solve(self, values: Tensor) -> Tensor:
        # Where noise dominates, the system's inverse is HᵀΣ⁻¹H, which is far from diagonal.
        nodal = self._factor.dehierarchize(self._noise_weights * values)
        nodal = nodal / self._noise.clamp_min(1e-2 * self._noise.mean())
        correction = self._noise_weights * self._factor.dehierarchize_transposed(nodal)
        return self.precondition(values) + correction

    def sample(self, count: int) -> Tensor:
        return self._diagonal.sqrt() * self._signs(count, 0)


class LowRank(Preconditioned):
    """P = UUᵀ + Λ, where U holds the largest columns of H D^½ and Λ is diagonal.

    Λ is Σ plus the mean variance that the other columns add. U is never stored, because products
    with it are sweeps.
    """

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        super().__init__(factor, noise)
        pivots = factor.log_pivots.exp()
        squared_norms, order = (pivots * self._column_norms())[:, 0].sort(descending=True)
        rank = int((squared_norms > noise.median()).sum().clamp(1, _MAX_RANK))
        self._columns, self._roots = order[:rank], pivots[order[:rank]].sqrt()
        self._diagonal = noise + squared_norms[rank:].sum() / len(noise)
        self._passes = 1 + int(squared_norms[0] > 1e11 * self._diagonal.min())
        #: An estimate of log det P, for choosing a preconditioner. `factorise` makes it exact.
        self.logdet = (
            self._diagonal.log().sum()
            + (squared_norms[:rank] / self._diagonal.mean()).log1p().sum()
        )

    def factorise(self) -> None:
        """Form I + UᵀΛ⁻¹U, at the cost of two sweeps per column of U."""
        self._cholesky = Regression(self._factor, self._diagonal).cholesky(self._columns)
        self.logdet = self._diagonal.log().sum() + 2 * self._cholesky.diagonal().log().sum()

    def _expand(self, weights: Tensor) -> Tensor:
        surpluses = weights.new_zeros(len(self._noise), weights.shape[1])
        return self._factor.dehierarchize(
            surpluses.index_copy_(0, self._columns, self._roots * weights)
        )

    def _project(self, values: Tensor) -> Tensor:
        return self._roots * self._factor.dehierarchize_transposed(values)[self._columns]

    def multiply(self, values: Tensor) -> Tensor:
        return noisy_product(self._factor, self._noise, values)

    def precondition(self, values: Tensor) -> Tensor:
        # When UUᵀ dwarfs Λ, Woodbury's subtraction cancels, and a second pass restores the digits.
        weights: Tensor | float = 0.0
        for _ in range(self._passes):
            step = self._project(values / self._diagonal) - weights
            step = torch.linalg.solve_triangular(self._cholesky, step, upper=False)
            step = torch.linalg.solve_triangular(self._cholesky.T, step, upper=True)
            values, weights = values - self._expand(step), weights + step
        return values / self._diagonal

    def sample(self, count: int) -> Tensor:
        low_rank = self._expand(self._signs(count, 2)[self._columns])
        return self._diagonal.sqrt() * self._signs(count, 0) + low_rank


def best_preconditioned(factor: GridFactor, noise: Tensor) -> Preconditioned:
    """The preconditioner nearer to K + Σ.

    Both have tr(P⁻¹A) ≈ N, so the smaller log det P has the smaller Kullback-Leibler divergence.
    When noise dominates most surpluses, the hierarchical one is slower than that suggests.
    """
    hierarchical, low_rank = Hierarchical(factor, noise), LowRank(factor, noise)
    margin = _HIERARCHICAL_MARGIN * len(noise) * hierarchical.is_mostly_noise()
    if hierarchical.logdet + margin <= low_rank.logdet or not noise.all():
        return hierarchical
    low_rank.factorise()
    return low_rank


@kernel
def _substitute(table: Floats, factors: Floats, is_upper: bool) -> None:
    """Solve with the lower or the upper triangle of `factors`, (r, r), in a table (r, LANES).

    Four rows share each pass over the solved ones. BLAS is slow for so few columns.
    """
    size = len(table)
    for done in range(0, size, 4):
        count = min(4, size - done)
        first = size - done - count if is_upper else done
        last = first + count - 1
        rows = first, min(first + 1, last), min(first + 2, last), last
        a = b = c = d = full(0.0, table)
        for j in range(last + 1 if is_upper else 0, size if is_upper else first):
            solved = load(table, j)
            a, b = fma(solved, factors[rows[0], j], a), fma(solved, factors[rows[1], j], b)
            c, d = fma(solved, factors[rows[2], j], c), fma(solved, factors[rows[3], j], d)
        for step in range(count):
            i = last - step if is_upper else first + step
            known = a if i == rows[0] else b if i == rows[1] else c if i == rows[2] else d
            for j in range(i + 1 if is_upper else first, last + 1 if is_upper else i):
                known = fma(load(table, j), factors[i, j], known)
            store(table, i, (load(table, i) - known) / factors[i, i])


class ManyVariances:
    """The variance that noise adds at a point, bᵀ(I + BᵀB)⁻¹b, for b = D^½ φ and `Regression`'s B.

    The surpluses with the largest columns of B are *coarse*, and are eliminated by a dense Cholesky
    factor. Conjugate gradients run on the Schur complement S of the rest. Each step adds a positive
    term to the variance. No eigenvalue of S is below 1, so the sum of the terms still to come is at
    most ‖r‖⁴ / ‖p‖², for the residual r and the direction p (Gauss-Radau quadrature).
    """

    def __init__(self, factor: GridFactor, noise: Tensor) -> None:
        self._regression = Regression(factor, noise)
        norms, order = self._regression.squared_norms().sort(descending=True)
        self._coarse = order[: int((norms > 0.5).sum().clamp(1, _MAX_RANK_FOR_MANY))]
        # The Cholesky factor in the lower triangle, and its transpose in the upper.
        upper = self._regression.cholesky(self._coarse).T
        self._factors = upper.triu(1).T.add(upper).contiguous()
        self._coarse_roots = self._regression.roots[self._coarse]
        self._fine_roots = self._regression.roots.index_fill(0, self._coarse, 0)

    def _solve(self, coarse: Tensor) -> Tensor:
        """Solve with the coarse block, for a table (r, LANES)."""
        if not can_read(coarse):
            return torch.cholesky_solve(coarse, self._factors.tril())
        solution = coarse.clone()
        for is_upper in (False, True):
            _substitute(solution.numpy(), self._factors.numpy(), is_upper)
        return solution

    def _eliminate(self, coarse: Tensor, out: Tensor) -> Tensor:
        """Solve for the coarse surpluses, and write the data term of that solution to `out`."""
        solution = self._solve(coarse)
        out.zero_()[self._coarse] = self._coarse_roots * solution
        self._regression.data_term(out)
        return solution

    def __call__(self, basis: Tensor, noise_free: Tensor) -> Tensor:
        """The whole variances, (M,), from the basis (N, M) and the noise-free variances (M,).

        M is at most `LANES`.
        """
        count = basis.shape[1]
        residual, product, spare = (self._regression.table() for _ in range(3))
        residual[:, :count] = basis
        coarse = self._coarse_roots * residual[self._coarse]
        solution = self._eliminate(coarse, out=spare)
        mismatch = coarse - solution - self._coarse_roots * spare[self._coarse]
        # This form is stationary at the solution, and so squares the error of the dense factor.
        variances = (solution * (coarse + mismatch)).sum(0)
        variances[:count] += noise_free

        def dot(left: Tensor, right: Tensor) -> Tensor:
            return torch.mul(left, right, out=spare).sum(0)

        direction = residual.sub_(spare).mul_(self._fine_roots).clone()
        bound = energy = dot(residual, residual)
        for _ in range(MAX_ITERATIONS):
            if not (active := bound > _VARIANCE_TOLERANCE * variances).any():
                return variances[:count]
            self._regression.data_term(torch.mul(direction, self._fine_roots, out=product))
            self._eliminate(self._coarse_roots * product[self._coarse], out=spare)
            torch.addcmul(direction, product.sub_(spare), self._fine_roots, out=product)
            step = torch.where(active, energy / dot(direction, product), 0)
            variances += step * energy
            residual.addcmul_(product, -step)
            previous, energy = energy, dot(residual, residual)
            torch.addcmul(residual, direction, (energy / previous).where(active, 0), out=direction)
            # ‖p‖² / ‖r‖⁴ is the sum of 1 / ‖r‖² over the steps so far.
            bound = torch.where(active, 1 / (1 / bound + 1 / energy), 0)
        raise NotConverged(
            f"Conjugate gradients did not converge: a variance needs a relative error below "
            f"{_VARIANCE_TOLERANCE:g}, and may have {(bound / variances)[active].max():.2g} after "
            f"{MAX_ITERATIONS:,} iterations. Use shorter lengthscales or a larger noise."
        )
