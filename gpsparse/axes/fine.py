"""The later levels of a long, evenly spaced axis, at a cost linear in the nodes.

Away from the ends, the rows of such a *fine* level's factor are shifted copies of each other. So
only a short *template* of nodes is factorised, for many levels at once, in `Templates`. A
`FineLevel` applies a template's matrices at full length, as `Stretched` ones.

The symbols are those of `axes.matern`.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._torch import can_read, lazy
from gpsparse.axes.cells import Cells, Location
from gpsparse.axes.chain import Chain
from gpsparse.axes.matern import compiled_noise_roots, reflection
from gpsparse.compiled.chain import bisect, stretched

# `Stretched` multiplies this many periods of the interior at once, as one matrix product.
_PERIODS_PER_BLOCK = 32
# For a result of up to this many entries, arranging that product takes longer than a compiled loop.
_FEW_ENTRIES = 2**17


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
        return self.chain.states(self._new, self._new_values).contiguous()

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
        rate, lags = np.exp(self.log_rate.numpy()), range(self.order + 1)
        roots = compiled_noise_roots(self.order, rate + 0j, np.array([1.0, 2.0])).real
        taylor = sum(np.eye(len(lags), k=k) / math.factorial(k) for k in lags)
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
        units = (self.spacing / unit) ** np.arange(self._order + 1)
        states = np.empty((len(coarse), self.size, self._order + 1))
        bisect(coarse, units, self.templates.bisectors[self.index] * units, states)
        return states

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
        return self._template.shape[0] // (2 * self._rows) * self._rows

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

    def __matmul__(self, x: Tensor) -> Tensor:
        template, height = self._template, self._template.shape[0] + self._extra * self._rows
        is_constant = not (x.requires_grad or template.requires_grad) and can_read(x, template)
        if is_constant and height * x.shape[1] <= _FEW_ENTRIES:
            product, period = (
                np.empty((x.shape[1], height)),
                (self._split, self._rows, self._columns),
            )
            columns = np.ascontiguousarray(x.numpy().T)
            stretched(np.ascontiguousarray(template.numpy()), *period, columns, product)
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
