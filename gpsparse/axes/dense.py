"""The factor K = H D Hᵀ of an axis's first levels, and their basis functions.

These levels are *dense*: their factor is held as a full matrix. An `AxisGroup` does that for a
batch of similar axes, as `MarkovAxes` for a half-integer ν and as `CholeskyAxes` for any other.
Any later levels are in `axes.fine`.

The symbols are those of `axes.matern`.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._torch import can_read, lazy
from gpsparse.axes.cells import Cells, Packer, series_dot
from gpsparse.axes.chain import Chain
from gpsparse.axes.matern import cell_rule, matern
from gpsparse.compiled.cells import SERIES
from gpsparse.compiled.lanes import SEGMENT

# Factorising n nodes amplifies the rounding in the surpluses of the first k by about (n/k)^ν. Where
# that would exceed this factor, the earlier nodes are factorised by a `Chain` of their own.
_MAX_ERROR_GROWTH = 1e4
# The largest relative error that rounding may cause in a pivot.
_PIVOT_TOLERANCE = 1e-6
# A power series is worked out to 4q plus this many terms, and cut where they fall below rounding.
_SPARE_TERMS, _NEGLIGIBLE = 16, 2.0**-56


class Basis(NamedTuple):
    """The hierarchical basis at some points.

    Attributes:
        values: (A, ..., n) φ of every node.
        location: What the `AxisGroup` needs to compute variances at those points.
    """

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
        copies: (A,) where each axis is in `distinct`.
    """

    hierarchizer: Tensor
    log_pivots: Tensor
    copies: NDArray[np.int64]

    @property
    def distinct(self) -> Self:
        """One of each of the different axes, which is all that sweeps and compiled code read."""
        return self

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
        resolution: (A,) a point this close to a node counts as on it.
    """

    def __init__(
        self, nodes: NDArray[np.float64], order: int, log_rate: Tensor, resolution: Tensor
    ) -> None:
        self._nodes, self._order = nodes, order
        self._log_rate, self._resolution = log_rate, resolution
        self.chain, self._distinct = Chain(np.sort(nodes), order, log_rate), None
        rates, self.copies = distinct_rates(log_rate)
        if len(rates) < len(log_rate):
            self._distinct = MarkovAxes(nodes, order, rates, torch.zeros_like(rates))
            self.log_pivots = self._distinct.log_pivots[self.copies]
            return
        rows, log_pivots = [], []
        end = len(nodes)
        while end:
            start = int(end / _MAX_ERROR_GROWTH ** (1 / (order + 0.5)))
            is_whole = end == len(nodes)
            chain = self.chain if is_whole else Chain(np.sort(nodes[:end]), order, log_rate)
            weights, log_variances = chain.innovations(_ranks(nodes[:end]), end - start)
            rows.append(torch.nn.functional.pad(weights, (0, len(nodes) - end)))
            log_pivots.append(log_variances)
            end = start
        self.hierarchizer = torch.cat(rows[::-1], dim=1)
        self.log_pivots = torch.cat(log_pivots[::-1], dim=1)

    @property
    def distinct(self) -> "MarkovAxes":
        return self._distinct or self

    @lazy
    def hierarchizer(self) -> Tensor:
        """For axes that are not all distinct. The others' is set at once."""
        return self.distinct.hierarchizer[self.copies]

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
            self.cells.weights_on_all_nodes(at.location)[..., 1:].flatten(-2)
            for at in (left, right)
        )
        through_states = torch.einsum("abmi,aij->abmj", first, self.chain.state_covariance)
        bridge = self.cells.bridge_covariance(left.location, right.location)
        return through_states @ second.mT + bridge

    def series(self, packer: Packer, sizes: NDArray[np.int64] | None) -> NDArray[Any]:
        """`SERIES` records, (A,), of the basis; or given the levels' `sizes`, of the increments.

        On a half-cell, each is a polynomial but for terms in powers of cδ. An axis gets a series if
        those fall below rounding soon, anywhere in the box. Cost O(A n²).
        """
        order, nodes = self._order, np.sort(self._nodes)
        edges = np.concatenate([[-0.5], (nodes[1:] + nodes[:-1]) / 2, [0.5]])
        widths = np.abs(np.column_stack([edges[:-1], edges[1:]]) - nodes[:, None]).ravel()
        records, powers = np.zeros(len(self._log_rate), SERIES), np.arange(4 * order + _SPARE_TERMS)
        if float(self._log_rate.min()) + math.log(widths.max()) > 0:
            return records
        series = self._coefficients(len(powers), sizes)
        at_edges = np.abs(series) * (widths[:, None] ** powers)[..., None]
        matters = at_edges > _NEGLIGIBLE * at_edges.sum(2, keepdims=True)
        counts = (matters.any((1, 3)) * (powers + 1)).max(1)
        converged = (counts <= len(powers) - 2) & np.isfinite(at_edges).all((1, 2, 3))
        if converged.any():
            terms, reach, columns = counts[converged].max(), widths.max(), series.shape[-1]
            terms += terms % 2
            kept = (series * matters * reach ** powers[:, None])[converged, :, :terms]
            spare = 0, -columns % (SEGMENT // 2)
            kept = np.pad(kept.reshape(len(kept), -1, columns), [(0, 0), (0, 0), spare])
            offsets, stride = packer.add_matrices(kept)
            records[converged] = reach, 0, terms, stride, columns
            records["offset"][converged] = offsets
        return records

    def _coefficients(self, terms: int, sizes: NDArray[np.int64] | None) -> NDArray[np.float64]:
        """Of the powers of δ in each function of `series`: (A, 2n, terms, functions)."""
        (weights, bridge), size = self.cells.series(terms), self._order + 1
        cells = (np.arange(2 * len(self._nodes)) + 1) // 2
        states = np.pad(self.basis_states.numpy(), ((0, 0), (size, size), (0, 0)))
        basis = states[:, size * cells[:, None] + np.arange(2 * size)].mT @ weights
        if sizes is None:
            return basis.mT
        scaled = basis * np.exp(self.log_pivots.numpy())[:, None, :, None]
        levels = map(slice, [0, *sizes[:-1]], sizes)
        increments = [series_dot(basis[:, :, level], scaled[:, :, level]) for level in levels]
        unknown = np.delete(weights, [0, size], axis=2)
        left = bridge + series_dot(unknown, self.chain.cell_covariances()[:, cells] @ unknown)
        return np.stack([*increments, left], -1)

    def anchor_rows(self, at: Basis) -> Tensor:
        """`Cells.anchor_rows` of points (A, K)."""
        weights = self.cells.weights_on_all_nodes(at.location)[..., 1:].flatten(-2)
        return self.cells.anchor_rows(at.location, self.chain.state_covariance @ weights.mT)

    def integrals(self) -> tuple[Tensor, Tensor]:
        weights, bridge = self.cells.integrate(-0.5, 0.5)
        unknown = weights[..., 1:].flatten(1)
        through_states = torch.einsum("ai,aij,aj->a", unknown, self.chain.state_covariance, unknown)
        means = torch.einsum("ai,aij->aj", weights.flatten(1), self.basis_states)
        return means, through_states + bridge


def distinct_rates(log_rate: Tensor) -> tuple[Tensor, NDArray[np.int64]]:
    """The different values in (A,), and where each entry is among them.

    Equal rates are common: they are the default, and the rule at a bound or at powers of two. But
    if they need derivatives, each counts as different.
    """
    if can_read(log_rate) and not log_rate.requires_grad:
        values, copies = np.unique(log_rate.numpy(), return_inverse=True)
        if len(values) < len(copies):
            return torch.from_numpy(values), copies
    return log_rate, np.arange(len(log_rate))


def _ranks(nodes: NDArray[np.float64]) -> NDArray[np.int64]:
    """Each node's index among the sorted nodes."""
    return np.argsort(np.argsort(nodes))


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
        self.copies = np.arange(len(log_lengthscale))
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
        # At a node, the variance may round to below zero. This raises it to zero but, unlike a
        # clamp, keeps its derivatives.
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
        # ∫∫ k(x − x′) over the unit square is ∫₀¹ 2 (1 − lag) k(lag) d lag.
        lags = points + 0.5
        prior = self._kernel(lags[None]) @ (2 * weights * (1 - lags))
        return means, (prior - (means.square() * self.log_pivots.exp()).sum(-1)).clamp_min(0)


class AccuracyLost(ArithmeticError):
    """Rounding has spoilt the pivot of `node` on the group's axis `member`."""

    def __init__(self, member: int, node: int) -> None:
        super().__init__(member, node)
        self.member, self.node = member, node
