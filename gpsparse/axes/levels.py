"""The factor K = H D Hᵀ of one axis and its basis functions, level by level.

An axis's first levels are *dense*: their factor is held as a full matrix. An `AxisGroup` does that
for a batch of similar axes, as `MarkovAxes` for a half-integer ν and as `CholeskyAxes` for any
other.

On a long, evenly spaced axis, the later levels are *fine*. Away from the ends, the rows of their
factor are shifted copies of each other. So only a short *template* of nodes is factorised, for
many levels at once, in `Templates`. A `FineLevel` applies a template's matrices at full length, as
`Stretched` ones, at a cost linear in the nodes.

The symbols are those of `axes.matern`.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._torch import can_read, lazy
from gpsparse.axes.cells import Cells, Location, Packer, series_dot
from gpsparse.axes.chain import Chain
from gpsparse.axes.matern import cell_rule, compiled_noise_roots, matern, reflection
from gpsparse.compiled.cells import SERIES
from gpsparse.compiled.chain import stretched
from gpsparse.compiled.lanes import LANES, SEGMENT

# Factorising n nodes amplifies the rounding in the surpluses of the first k by about (n/k)^ν. Where
# that would exceed this factor, the earlier nodes are factorised by a `Chain` of their own.
_MAX_ERROR_GROWTH = 1e4
# The largest relative error that rounding may cause in a pivot.
_PIVOT_TOLERANCE = 1e-6
# A power series is worked out to 4q plus this many terms, and cut where they fall below rounding.
_SPARE_TERMS, _NEGLIGIBLE = 16, 2.0**-56

# `Stretched` multiplies this many periods of the interior at once, as one matrix product.
_PERIODS_PER_BLOCK = 32
# For a result of up to this many entries, arranging that product takes longer than a compiled loop.
_FEW_ENTRIES = 2**17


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
        resolution: (A,) a point this close to a node counts as on it.

    Attributes:
        copies: (A,) where each axis is in `distinct`.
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
            self.hierarchizer = _rows(self._distinct.hierarchizer, self.copies)
            self.log_pivots = _rows(self._distinct.log_pivots, self.copies)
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
        """One of each of the different axes. Compiled code reads their tables alone."""
        return self._distinct or self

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
            kept = np.pad(
                kept.reshape(len(kept), -1, columns),
                ((0, 0), (0, 0), (0, -columns % (SEGMENT // 2))),
            )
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


def _rows(batch: Tensor, rows: NDArray[np.int64]) -> Tensor:
    """`batch[rows]` for a constant. Torch's own would wake its threads, and take far longer."""
    return torch.from_numpy(batch.numpy()[rows])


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


class Templates:
    """The factors of A fine levels, each on `template_size` nodes a unit apart. Cost O(A).

    Args:
        order: q.
        starts_new: Whether the first node, and so every second one, is new at these levels.
        log_rate: (A,) log c, in units of the levels' spacings.

    Attributes:
        surplus_rows: (A, new, all) the new nodes' rows of H⁻¹, with the columns sorted by position.
        log_pivots: (A, new) their log D.
    """

    def __init__(self, order: int, starts_new: bool, log_rate: Tensor) -> None:
        self.order, self.log_rate = order, log_rate
        nodes = np.arange(template_size(order))
        self._new = nodes[1 - starts_new :: 2]
        sequence = np.append(nodes[int(starts_new) :: 2], self._new)
        self.chain = Chain(nodes.astype(np.float64), order, log_rate)
        weights, self.log_pivots = self.chain.innovations(sequence, len(self._new))
        self.surplus_rows = weights.index_select(2, self._as_index(np.argsort(sequence)))

    def _as_index(self, positions: NDArray[np.int64]) -> Tensor:
        return torch.as_tensor(positions.copy(), device=self.log_rate.device)

    @lazy
    def _new_values(self) -> Tensor:
        """The map from the new nodes' surpluses to their values, if the old ones are zero."""
        among_new = self.surplus_rows.index_select(2, self._as_index(self._new))
        identity = torch.eye(len(self._new)).to(among_new)
        return torch.linalg.solve_triangular(among_new, identity, upper=False, unitriangular=True)

    @lazy
    def value_rows(self) -> Tensor:
        """The templates of `FineLevel.dehierarchizer`, (A, new, all)."""
        rows = -self.surplus_rows
        rows[..., self._new] = torch.eye(len(self._new)).to(rows)
        return torch.linalg.solve_triangular(
            self.surplus_rows[..., self._new], rows, upper=False, unitriangular=True
        )

    @lazy
    def basis_states(self) -> Tensor:
        """The states of each new node's φ at all nodes, (A, all (q + 1), new)."""
        return self.chain.states(self._new, self._new_values)

    @lazy
    def cells(self) -> Cells:
        """Two nodes, which are enough to describe evenly spaced ones to compiled code."""
        return Cells(np.arange(2.0), self.order, self.log_rate, torch.zeros_like(self.log_rate))

    @cached_property
    def bisectors(self) -> NDArray[np.float64]:
        """Maps from old nodes' states to the mean state at a new node, (A, 4, q + 1, q + 1).

        The first two act on its left and right neighbours, if it has both. The last two act on a
        left neighbour alone, and on a right one alone.
        """
        rate, lags = np.exp(self.log_rate.numpy()), np.arange(self.order + 1)
        roots = compiled_noise_roots(self.order, rate + 0j, np.array([1.0, 2.0])).real
        taylor = scipy.linalg.toeplitz(lags == 0, 1 / scipy.special.factorial(lags))
        step, half, inverse = (
            np.exp(-rate)[:, None, None] * taylor,
            roots[:, 0],
            np.linalg.inv(roots[:, 1]),
        )
        right = half @ (inverse @ step @ half).mT @ inverse
        mirror = reflection(self.order, torch.from_numpy(rate)).numpy()
        return np.stack([step - right @ step @ step, right, step, mirror @ step @ mirror], 1)


class Bisection(NamedTuple):
    """The nodes up to a level that `bisects_evenly`.

    Attributes:
        by_position: (n,) the nodes' indices, from left to right.
        old: How many belong to earlier levels.
        origin, spacing: The position of the leftmost, and the distance between neighbours.
    """

    by_position: NDArray[np.int64]
    old: int
    origin: float
    spacing: float

    @classmethod
    def of(cls, nodes: NDArray[np.float64], old: int) -> "Bisection":
        """From the positions (n,), coarse to fine."""
        by_position = np.argsort(nodes, kind="stable")
        first, second = nodes[by_position[:2]].tolist()
        return cls(by_position, old, first, second - first)

    @property
    def starts_new(self) -> bool:
        return bool(self.by_position[0] >= self.old)


class FineLevel:
    """The rows that one level adds to H, H⁻¹ and D, for a half-integer ν.

    Away from the ends every row is a shifted copy of its neighbour, so they are those of a
    template, `Stretched`. Internally, the unit of length is the spacing.

    Args:
        templates, index: The batch that holds this level's template, and its position there.
        resolution: (1,) a point this close to a node counts as on it.
    """

    def __init__(
        self, nodes: Bisection, templates: Templates, index: int, resolution: Tensor
    ) -> None:
        self.old, self.size, self._order = nodes.old, len(nodes.by_position), templates.order
        self.by_position = torch.as_tensor(nodes.by_position, device=resolution.device)
        self.origin, self.spacing = nodes.origin, nodes.spacing
        self.templates, self.index, self._resolution = templates, index, resolution
        self._extra = self.size - template_size(self._order)

    @lazy
    def log_pivots(self) -> Tensor:
        """log D of the new nodes."""
        own = self.templates.log_pivots[self.index]
        middle = len(own) // 2
        return torch.cat([own[:middle], own[middle].expand(self._extra // 2), own[middle:]])

    @lazy
    def hierarchizer(self) -> "Stretched":
        """The new rows of H⁻¹: from all values, sorted by position, to the new nodes' surpluses."""
        return Stretched(self.templates.surplus_rows[self.index], 1, 2, self._extra // 2)

    @lazy
    def dehierarchizer(self) -> "Stretched":
        """The map to the new nodes' values, from their surpluses and the old nodes' values.

        Its argument interleaves those two by position.
        """
        return Stretched(self.templates.value_rows[self.index], 1, 2, self._extra // 2)

    @lazy
    def _basis_states(self) -> "Stretched":
        """The map from the new nodes' surpluses to the states of Σ surplusᵢ φᵢ at all nodes."""
        template = self.templates.basis_states[self.index]
        return Stretched(template, 2 * (self._order + 1), 1, self._extra // 2)

    @lazy
    def _state_covariance(self) -> Tensor:
        """The template's `Chain.state_covariance`, as a batch of one."""
        return self.templates.chain.state_covariance[self.index, None]

    @lazy
    def _cells(self) -> Cells:
        nodes = np.arange(self.size, dtype=np.float64) + self.origin / self.spacing
        log_rate = self.templates.log_rate[self.index, None]
        return Cells(nodes, self._order, log_rate, self._resolution / self.spacing)

    def locate(self, x: Tensor) -> Location:
        """Find the cells of points of any shape."""
        return self._cells.locate(x[None] / self.spacing)

    def states(self, surpluses: Tensor) -> Tensor:
        """Prepare C sums Σ surplusᵢ φᵢ, given as (new nodes, C), for `interpolate`."""
        return self._basis_states @ surpluses

    def refine_states(self, coarse: NDArray[np.float64], unit: float) -> NDArray[np.float64]:
        """From C functions of earlier levels' states at the old nodes, those at all nodes.

        Args:
            coarse: (C, old, q + 1), in the given `unit` of length. The result is in this level's.
        """
        (count, old, size), first = coarse.shape, int(self.size > 2 * self.old)
        units = np.diag((self.spacing / unit) ** np.arange(size))
        left, right, onward, backward = units @ self.templates.bisectors[self.index].mT
        # Each old node's state and the next are adjacent, and give its own and the next new node's.
        flat = np.append(coarse, np.zeros(size)).reshape(-1, size)
        pairs = flat[:-1] @ np.hstack([units, left]) + flat[1:] @ np.hstack([0 * units, right])
        states = np.empty((count, 2 * old + 1, size))
        states[:, 1:] = pairs.reshape(count, 2 * old, size)
        states[:, 0], states[:, -1] = coarse[:, 0] @ backward, coarse[:, -1] @ onward
        return states if first else states[:, 1:-1]

    def interpolate(self, at: Location, states: Tensor) -> Tensor:
        """Evaluate prepared sums at M points: (M, C), in O(q C) per point."""
        return self._cells.interpolate(at, states[None])[0]

    def basis(self, at: Location) -> Tensor:
        """φ of every new node at M points: (new nodes, M)."""
        return self._basis_states.transpose() @ self._cells.weights_on_all_nodes(at)[0].flatten(1).T

    def variance(self, at: Location) -> Tensor:
        """The posterior variance given this level and all before it."""
        return self._cells.variance(at, self._state_covariance)[0]

    def covariance(self, left: Location, right: Location) -> Tensor:
        """The posterior covariance between points (B, M₁) and (B, M₂): (B, M₁, M₂)."""
        total = self._cells.bridge_covariance(left, right)[0]
        q, count = self._order, template_size(self._order)
        table = self._state_covariance.view(count, q, count, q).transpose(1, 2)
        for i, first in zip(left.nodes[:, 0, :, :, None], left.weights[:, 1:, 0]):
            for j, second in zip(right.nodes[:, 0, :, None, :], right.weights[:, 1:, 0]):
                # Nodes further apart than the template is long are uncorrelated.
                batch, row, column = ((i - j).abs() < count - 2).nonzero().T
                a, b = i[batch, row, 0], j[batch, 0, column]
                shift = ((a + b) // 2 - count // 2).clamp(0, self._extra)
                blocks = table[a - shift, b - shift]
                values = torch.einsum(
                    "kp,pkl,lp->p", first[:, batch, row], blocks, second[:, batch, column]
                )
                total = total.index_put((batch, row, column), values, accumulate=True)
        return total

    def _state_covariance_times(self, weights: Tensor) -> Tensor:
        """The covariance of z₁..z_q at all nodes, times `weights`, (n q, C)."""
        if not self._order:
            return weights
        return Stretched(self._state_covariance[0], self._order, self._order, self._extra) @ weights

    def anchor_rows(self, at: Location) -> Tensor:
        """`Cells.anchor_rows` of K points, (rows, K)."""
        weights = self._cells.weights_on_all_nodes(at)[0, ..., 1:].flatten(1).T
        return self._cells.anchor_rows(at, self._state_covariance_times(weights)[None])[0]

    def integrals(self) -> tuple[Tensor, Tensor]:
        """∫φ over [-1/2, 1/2] for the new nodes, and the posterior variance of ∫f."""
        weights, variance = self._cells.integrate(-0.5 / self.spacing, 0.5 / self.spacing)
        means = self._basis_states.transpose() @ weights.reshape(-1, 1)
        unknown = weights[..., 1:].reshape(-1, 1)
        variance = variance + (unknown * self._state_covariance_times(unknown)).sum()
        return means[:, 0] * self.spacing, variance[0] * self.spacing**2


def template_size(order: int) -> int:
    """The number of nodes in a template: so many that its ends do not affect its middle node.

    A node's influence shrinks by a factor of at most 0.27, 0.43, 0.54 and 0.61 per two nodes for q
    = 1..4, which are the decay rates of the cardinal splines. After 32 (q + 1) nodes it is below
    1e-16.
    """
    return 64 * (order + 1) - 1


def bisects_evenly(nodes: NDArray[np.float64], old: int) -> bool:
    """Whether `nodes` are evenly spaced, and the first `old` alternate with the rest."""
    order = np.argsort(nodes, kind="stable")  # This sort merges the levels, which are in order.
    gaps = np.diff(nodes[order])
    return bool(len(nodes) % 2 and (gaps == gaps[0]).all() and np.diff(order >= old).all())


class Stretched:
    """A template matrix, lengthened by repeating its middle rows `extra` more times.

    One period is `rows` rows by `columns` columns. The template's entries must have decayed below
    rounding between its middle and its ends; the product is then exact to rounding, and costs
    O(length × template size).
    """

    def __init__(self, template: Tensor, rows: int, columns: int, extra: int) -> None:
        self._template, self._rows, self._columns, self._extra = template, rows, columns, extra

    def transpose(self) -> "Stretched":
        return Stretched(self._template.T, self._columns, self._rows, self._extra)

    def square(self) -> "Stretched":
        """Every entry squared."""
        return Stretched(self._template.square(), self._rows, self._columns, self._extra)

    @property
    def _split(self) -> int:
        """The first of the middle rows."""
        return len(self._template) // (2 * self._rows) * self._rows

    @lazy
    def _band(self) -> Tensor:
        """A block of copies of the middle rows, each one period to the right of the one before."""
        # Padding each copy to one period more than the row length, and then reshaping, shifts each
        # copy one period further than the last.
        shift = _PERIODS_PER_BLOCK * self._columns
        middle = self._template[self._split : self._split + self._rows]
        copies = torch.nn.functional.pad(middle, (0, shift + self._columns))
        length = _PERIODS_PER_BLOCK * (middle.shape[1] + shift)
        copies = copies.repeat(1, _PERIODS_PER_BLOCK)[:, :length]
        return copies.view(self._rows, _PERIODS_PER_BLOCK, -1).transpose(0, 1).flatten(0, 1)

    @cached_property
    def _padded(self) -> NDArray[np.float64]:
        """The template, with columns of zeros up to a multiple of `LANES`."""
        height, width = self._template.shape
        padded = np.zeros((height, width + -width % LANES))
        padded[:, :width] = self._template.numpy()
        return padded

    def __matmul__(self, x: Tensor) -> Tensor:
        height = len(self._template) + self._extra * self._rows
        constant = can_read(x, self._template) and not (
            x.requires_grad or self._template.requires_grad
        )
        if constant and height * x.shape[1] <= _FEW_ENTRIES:
            product, work = np.empty((x.shape[1], height)), np.zeros(len(x) + LANES)
            period = self._split, self._rows, self._columns
            stretched(self._padded, *period, np.ascontiguousarray(x.numpy()), work, product)
            return torch.from_numpy(product.T)
        width, shift = self._template.shape[1], _PERIODS_PER_BLOCK * self._columns
        blocks = -(-self._extra // _PERIODS_PER_BLOCK)
        padded = torch.nn.functional.pad(x, (0, 0, 0, blocks * shift + width - len(x)))
        windows = padded.unfold(0, width + shift, shift).reshape(-1, width + shift)
        interior = (windows @ self._band.T).view(blocks, x.shape[1], -1).mT.flatten(0, 1)
        return torch.cat(
            [
                self._template[: self._split] @ x[:width],
                interior[: self._extra * self._rows],
                self._template[self._split :] @ x[-width:],
            ]
        )
