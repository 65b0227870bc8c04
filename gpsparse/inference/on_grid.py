"""Solvers whose observations all lie on the design, and the noise-free one among them."""

from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor

from gpsparse.axes.bank import Sites
from gpsparse.inference.process import GridProcess
from gpsparse.inference.solver import Innovations, PointFunction, Solver
from gpsparse.linalg.interpolant import Interpolant


class GridSolver(Solver):
    """Conditioning through the surpluses s: f(x) = φ(x)ᵀs + a part that no design point sees.

    The posterior covariance is that of the second part, plus φᵀ Cov(s | y) φ = ‖`spread`(φ)‖².
    Both are sums of positive terms, so tiny variances keep their digits.
    """

    def __init__(self, process: GridProcess) -> None:
        self.process, self.factor = process, process.factor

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

    def spread_at(self, sites: Sites, count: int) -> Tensor:
        """`spread` of the values at `count` points."""
        return self.spread(self.factor.basis(sites))

    @property
    def point_width(self) -> int:
        return 3 * self.factor.axes.width + 25 * self.factor.index_set.dim + self.pair_width

    @property
    def pair_width(self) -> int:
        return self.factor.pair_width

    def mean(self, values: Tensor) -> PointFunction:
        interpolant = Interpolant(self.factor, self.surpluses(values))
        return PointFunction(lambda x: interpolant(self.process.locate(x)), interpolant.width)

    def variance(self, x: Tensor) -> Tensor:
        sites = self.process.locate(x)
        return self.factor.variance(sites) + self.spread_at(sites, len(x)).square().sum(0)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        first = self._spread_by_batch(left)
        second = first if right is left else self._spread_by_batch(right)
        return self._unseen_covariance(left, right) + first @ second.mT

    def _unseen_covariance(self, left: Tensor, right: Tensor) -> Tensor:
        sites = self.process.locate(left)
        return self.factor.covariance(sites, sites if right is left else self.process.locate(right))

    def _spread_by_batch(self, x: Tensor) -> Tensor:
        points = x.flatten(0, 1)
        return self.spread_at(self.process.locate(points), len(points)).T.unflatten(0, x.shape[:2])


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
        return self.factor.whiten(self.process.sorted(values))

    def whiten_transposed(self, white: Tensor) -> Tensor:
        scaled = self.factor.scale(white, -0.5)
        return self.process.unsorted(self.factor.hierarchize_transposed(scaled))

    def surpluses_of_white(self, white: Tensor) -> Tensor:
        return self.factor.scale(white, 0.5)

    def surpluses(self, values: Tensor) -> Tensor:
        return self.factor.hierarchize(self.process.sorted(values))

    def innovations(self, values: Tensor) -> Innovations:
        log_pivots = self.factor.log_pivots
        shares = log_pivots.new_ones(1, 1).expand_as(log_pivots)
        return Innovations(self.surpluses(values), log_pivots, shares, log_pivots.sum())

    def precision_diagonal(self) -> Tensor:
        inverse = self.factor.scale(torch.ones_like(self.factor.log_pivots), -1)
        return self.process.unsorted(self.factor.hierarchize_transposed(inverse, squared=True))

    def weights(self, basis: Tensor) -> Tensor:
        return self.process.unsorted(self.factor.hierarchize_transposed(basis))

    def spread(self, basis: Tensor) -> Tensor:
        return basis[:0]

    def spread_at(self, sites: Sites, count: int) -> Tensor:
        return sites.bases[0].values.new_zeros(0, count)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return self._unseen_covariance(left, right)
