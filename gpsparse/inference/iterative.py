"""Preconditioned conjugate gradients on K + Σ, for noisy designs too large to factorise.

`conjugate_gradients` is the iteration. A `Preconditioned` is a system for it to solve, with a
preconditioner P: `Hierarchical` suits small noise, and `LowRank` large noise. `best_preconditioned`
chooses between them.

linear_operator's own routine stops on the mean residual of all columns, treats absolute values
below 1e-10 as zero and only warns on failure, none of which suits noise variances of 1e-10.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from gpsparse.core.cholesky import GridFactor
from gpsparse.core.sweeps import SLAB_ENTRIES

# A solve that has not converged after this many iterations is taken to have failed.
MAX_ITERATIONS = 20_000
# Forming the low-rank preconditioner costs two sweeps per column.
_MAX_RANK = 2048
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
        rank = int((squared_norms > noise.mean()).sum().clamp(1, _MAX_RANK))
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
        identity = torch.eye(len(self._columns)).to(self._noise)
        slabs = identity.split(max(SLAB_ENTRIES // len(self._noise), 1), dim=1)
        gram = torch.cat([self._project(self._expand(slab) / self._diagonal) for slab in slabs], 1)
        self._cholesky = torch.linalg.cholesky(identity + gram)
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
