"""The first levels of a batch of axes, whose factors are held as dense matrices."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.axes.cells import Cells
from gpsparse.axes.chain import Chain
from gpsparse.axes.lazy import lazy
from gpsparse.axes.matern import matern
from gpsparse.axes.quadrature import cell_rule

# Factorising n nodes gives the surpluses of the first k of them with an error of about
# (n/k)^ν roundings. Earlier nodes get a chain of their own before that passes this factor.
_STAGE_ERROR_GROWTH = 1e4
# The largest relative error that rounding may cause in a pivot.
_PIVOT_TOLERANCE = 1e-6


class Basis(NamedTuple):
    """The hierarchical basis φ at some points, (A, ..., n), and what variances there will need."""

    values: Tensor
    location: Any


class AxisGroup(ABC):
    """K = H D Hᵀ for A axes that share ν and n nodes, ordered coarse to fine.

    H is unit lower triangular, so H D^½ is the Cholesky factor. H⁻¹y lists the surpluses: each
    value minus its prediction from the earlier ones. D holds their variances. The interpolant is
    Σ surplusᵢ φᵢ(x), where φᵢ is 1 at node i and 0 at earlier nodes. H and φ stay of moderate size
    however small D gets, which is why D is kept apart, as a logarithm.

    Attributes:
        hierarchizer: H⁻¹, (A, n, n).
        log_pivots: log D, (A, n).
    """

    hierarchizer: Tensor
    log_pivots: Tensor

    @lazy
    def dehierarchizer(self) -> Tensor:
        """H, (A, n, n)."""
        identity = torch.eye(self.hierarchizer.shape[-1]).to(self.hierarchizer)
        return torch.linalg.solve_triangular(
            self.hierarchizer, identity, upper=False, unitriangular=True
        )

    @abstractmethod
    def basis(self, x: Tensor) -> Basis:
        """φ at points (A, ...)."""

    @abstractmethod
    def variance(self, at: Basis) -> Tensor:
        """The posterior variance given all n nodes, (A, ...)."""

    @abstractmethod
    def covariance(self, left: Basis, right: Basis) -> Tensor:
        """The posterior covariance between points (A, B, M₁) and (A, B, M₂): (A, B, M₁, M₂)."""

    @abstractmethod
    def integrals(self) -> tuple[Tensor, Tensor]:
        """∫φ over [-1/2, 1/2], (A, n), and the posterior variance of ∫f, (A,)."""


class MarkovAxes(AxisGroup):
    """An `AxisGroup` for ν = order + 1/2, built from `Chain`s. Cost O(A n³).

    Args:
        nodes: (n,) positions, coarse to fine.
        order: q.
        log_rate: (A,) log c = log(√(2ν)/λ).
        resolution: (A,) distances that are mere rounding.
    """

    def __init__(
        self, nodes: NDArray[np.float64], order: int, log_rate: Tensor, resolution: Tensor
    ) -> None:
        self._nodes, self._order = nodes, order
        self._log_rate, self._resolution = log_rate, resolution
        rows, log_pivots = [], []
        end = len(nodes)
        while end:
            start = int(end / _STAGE_ERROR_GROWTH ** (1 / (order + 0.5)))
            chain = Chain(np.sort(nodes[:end]), order, log_rate)
            weights, log_variances = chain.innovations(_ranks(nodes[:end]), end - start)
            rows.append(torch.nn.functional.pad(weights, (0, len(nodes) - end)))
            log_pivots.append(log_variances)
            if end == len(nodes):
                self.chain = chain
            end = start
        self.hierarchizer = torch.cat(rows[::-1], dim=1)
        self.log_pivots = torch.cat(log_pivots[::-1], dim=1)

    @lazy
    def cells(self) -> Cells:
        return Cells(np.sort(self._nodes), self._order, self._log_rate, self._resolution)

    @lazy
    def basis_states(self) -> Tensor:
        """The states of every φ at the sorted nodes: (A, n (q + 1), n)."""
        return self.chain.states(_ranks(self._nodes), self.dehierarchizer)

    def basis(self, x: Tensor) -> Basis:
        location = self.cells.locate(x)
        return Basis(self.cells.interpolate(location, self.basis_states), location)

    def variance(self, at: Basis) -> Tensor:
        return self.cells.variance(at.location, self.chain.state_covariance)

    def covariance(self, left: Basis, right: Basis) -> Tensor:
        first, second = (
            self.cells.spread_weights(at.location)[..., 1:].flatten(-2) for at in (left, right)
        )
        through_states = torch.einsum("abmi,aij->abmj", first, self.chain.state_covariance)
        bridge = self.cells.bridge_covariance(left.location, right.location)
        return through_states @ second.mT + bridge

    def integrals(self) -> tuple[Tensor, Tensor]:
        weights, bridge = self.cells.integrate(-0.5, 0.5)
        unknown = weights[..., 1:].flatten(1)
        through_states = torch.einsum("ai,aij,aj->a", unknown, self.chain.state_covariance, unknown)
        means = torch.einsum("ai,aij->aj", weights.flatten(1), self.basis_states)
        return means, through_states + bridge


def _ranks(nodes: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.argsort(np.argsort(nodes))


class AccuracyLost(ArithmeticError):
    """Rounding has spoilt the pivot of `node` on the group's axis `member`."""

    def __init__(self, member: int, node: int) -> None:
        super().__init__(member, node)
        self.member, self.node = member, node


class CholeskyAxes(AxisGroup):
    """An `AxisGroup` from the kernel matrix itself. Cost O(A n³).

    Variances are computed by subtraction, so their error is absolute: about 1e-15.

    Args:
        nodes: (n,) positions, coarse to fine.
        nu: Any ν > 0, or ∞.
        log_lengthscale: (A,) log λ.

    Raises:
        AccuracyLost: If a pivot has fewer than six correct digits.
    """

    def __init__(self, nodes: NDArray[np.float64], nu: float, log_lengthscale: Tensor) -> None:
        self._nodes, self._nu = log_lengthscale.new_tensor(nodes), nu
        self._inverse_lengthscale = torch.exp(-log_lengthscale)
        # Bessel functions are slow, and regular nodes have few distinct distances.
        distances, where = (self._nodes[:, None] - self._nodes).abs().unique(return_inverse=True)
        gram = self._kernel(distances[None])[:, where]
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed.any():
            member = int(failed.nonzero()[0])
            raise AccuracyLost(member, int(failed[member]) - 1)

        identity = torch.eye(len(nodes)).to(gram)
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        # Errors of ε in the entries of K change pivot i by a fraction of about ε |row i of L⁻¹|².
        lost = torch.finfo(gram.dtype).eps * whitener.square().sum(-1) > _PIVOT_TOLERANCE
        if lost.any():
            raise AccuracyLost(*lost.nonzero()[0].tolist())
        diagonal = factor.diagonal(dim1=1, dim2=2)
        self.hierarchizer = whitener * diagonal[..., None]
        self.log_pivots = 2 * diagonal.log()

    def _kernel(self, difference: Tensor) -> Tensor:
        scale = self._inverse_lengthscale.view(-1, *[1] * (difference.ndim - 1))
        return matern(self._nu, difference * scale)

    def basis(self, x: Tensor) -> Basis:
        cross = self._kernel(x[..., None] - self._nodes)
        return Basis(
            torch.einsum("aij,a...j->a...i", self.hierarchizer, cross) / self._pivots(x), x
        )

    def _pivots(self, x: Tensor) -> Tensor:
        return self.log_pivots.exp().view(len(x), *[1] * (x.ndim - 1), -1)

    def variance(self, at: Basis) -> Tensor:
        variance = 1 - (at.values.square() * self._pivots(at.location)).sum(-1)
        # At a node it may round to below zero, where a clamp would hide its curvature.
        return variance - variance.detach().clamp_max(0)

    def covariance(self, left: Basis, right: Basis) -> Tensor:
        prior = self._kernel(left.location[..., None] - right.location[..., None, :])
        return prior - (left.values * self._pivots(left.location)) @ right.values.mT

    def integrals(self) -> tuple[Tensor, Tensor]:
        rate = float(self._inverse_lengthscale.max()) * math.sqrt(2 * min(self._nu, 8))
        edges = np.unique(np.append(self._nodes.cpu().numpy(), [-0.5, 0.5]))
        points, weights = (
            self._nodes.new_tensor(a).flatten() for a in cell_rule(edges, rate, True)
        )
        means = weights @ self.basis(points.expand(len(self.log_pivots), -1)).values
        lags = points + 0.5
        prior = self._kernel(lags[None]) @ (2 * weights * (1 - lags))
        return means, (prior - (means.square() * self.log_pivots.exp()).sum(-1)).clamp_min(0)
