"""What every way of conditioning provides, and the noise-free one on a complete design."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gpsparse.axes.factors import Sites
from gpsparse.core.cholesky import GridFactor
from gpsparse.core.frozen import Frozen
from gpsparse.core.interpolant import Interpolant


class PointFunction(NamedTuple):
    """A function of points, and the working memory, in numbers, that it needs for each."""

    evaluate: Callable[..., Tensor]
    width: int


class Innovations(NamedTuple):
    """Data as r independent prediction errors: yᵀA⁻¹y = Σ errors² / variances.

    Attributes:
        errors: (r, C).
        log_variances: (r, 1).
        shares: (r, 1) how much of an observation each row stands for.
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
        point_width, pair_width: Working memory, in numbers, per point of `variance` and per pair
            of points of `covariance`.
    """

    @property
    @abstractmethod
    def on_grid(self) -> "GridSolver":
        """The `GridSolver` for the design's rows alone."""

    @property
    @abstractmethod
    def point_width(self) -> int: ...

    @property
    def variance_width(self) -> int:
        """`point_width`, or less where `variance` runs in compiled code alone."""
        return self.point_width

    @property
    @abstractmethod
    def pair_width(self) -> int: ...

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

    def frozen_variance(self) -> tuple[Frozen, ...]:
        """`variance` in compiled code: the first, plus the squares of the rest. Empty if none."""
        return ()


class GridSolver(Solver):
    """Conditioning through the surpluses s: f(x) = φ(x)ᵀs + a part that no design point sees.

    The posterior covariance is that of the second part, plus φᵀ Cov(s | y) φ = ‖`spread`(φ)‖².
    Both are sums of positive terms, so tiny variances keep their digits.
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
    def spread(self, basis: Tensor) -> Tensor:
        """A root of Cov(s | y) times M linear functionals of s, (N, M): (any, M)."""

    @abstractmethod
    def weights(self, basis: Tensor) -> Tensor:
        """The weights of the observations in the posterior means of such functionals: (N, M)."""

    def spread_at(self, x: Tensor, sites: Sites) -> Tensor:
        """`spread` of the values at points (M, d), which `sites` locates."""
        return self.spread(self.factor.basis(sites))

    @property
    def point_width(self) -> int:
        return 3 * self.factor.axes.width + 25 * self.factor.index_set.dim + self.pair_width

    @property
    def pair_width(self) -> int:
        return self.factor.pair_width

    def mean(self, values: Tensor) -> PointFunction:
        interpolant = Interpolant(self.factor, self.surpluses(values))
        return PointFunction(interpolant, interpolant.width)

    def variance(self, x: Tensor) -> Tensor:
        sites = self.factor.axes.locate(x)
        return self.factor.variance(sites) + self.spread_at(x, sites).square().sum(0)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        first = self._spread_by_batch(left)
        second = first if right is left else self._spread_by_batch(right)
        return self._unseen_covariance(left, right) + first @ second.mT

    def _unseen_covariance(self, left: Tensor, right: Tensor) -> Tensor:
        sites = self.factor.axes.locate(left)
        return self.factor.covariance(
            sites, sites if right is left else self.factor.axes.locate(right)
        )

    def _spread_by_batch(self, x: Tensor) -> Tensor:
        points = x.flatten(0, 1)
        return self.spread_at(points, self.factor.axes.locate(points)).T.unflatten(0, x.shape[:2])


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


class ExactSolver(DirectSolver):
    """Noise-free values at every point of the design: A = K = H D Hᵀ. Everything is O(N)."""

    def whiten(self, values: Tensor) -> Tensor:
        return self.factor.whiten(self.layout.sorted(values))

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

    def spread(self, basis: Tensor) -> Tensor:
        return basis[:0]

    def spread_at(self, x: Tensor, sites: Sites) -> Tensor:
        return x.new_zeros(0, len(x))

    @property
    def variance_width(self) -> int:
        return 2 * (self.layout.dim + 1) if self.factor.axes.can_freeze else self.point_width

    def frozen_variance(self) -> tuple[Frozen, ...]:
        return (self.factor.frozen_variance,) if self.factor.frozen_variance else ()

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return self._unseen_covariance(left, right)
