"""The later levels of a long, evenly spaced axis, at a cost linear in their nodes."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.axes.cells import Cells, Location
from gpsparse.axes.chain import Chain
from gpsparse.axes.lazy import lazy
from gpsparse.axes.pool import Pool

# Periods handled by one row of the matrix product for the interior.
_PERIODS_PER_BLOCK = 32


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
        # Padding each copy by one period more than they are then cut to shifts them so.
        shift = _PERIODS_PER_BLOCK * self._columns
        middle = self._template[self._split : self._split + self._rows]
        copies = torch.nn.functional.pad(middle, (0, shift + self._columns))
        length = _PERIODS_PER_BLOCK * (middle.shape[1] + shift)
        copies = copies.repeat(1, _PERIODS_PER_BLOCK)[:, :length]
        return copies.view(self._rows, _PERIODS_PER_BLOCK, -1).transpose(0, 1).flatten(0, 1)

    def __matmul__(self, x: Tensor) -> Tensor:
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


def template_size(order: int) -> int:
    """Enough nodes that the middle one does not feel the ends.

    Influence falls by at least 0.27, 0.43, 0.54 and 0.61 per two nodes for q = 1..4, the rates of
    the cardinal splines, and is below 1e-16 after 32 (q + 1) nodes.
    """
    return 64 * (order + 1) - 1


def bisects_evenly(nodes: NDArray[np.float64], old: int) -> bool:
    """Whether `nodes` are evenly spaced, and the first `old` alternate with the rest."""
    order = np.argsort(nodes, kind="stable")  # This sort merges the levels, which are in order.
    gaps = np.diff(nodes[order])
    return bool(len(nodes) % 2 and (gaps == gaps[0]).all() and np.diff(order >= old).all())


class FineLevel:
    """The rows that one level adds to H, H⁻¹ and D, for ν = order + 1/2.

    Away from the ends every row is a shifted copy of its neighbour, so a short template is
    factorised and its matrices are `Stretched`. Lengths inside are in units of the spacing.

    Args:
        nodes: (n,) all nodes up to this level, coarse to fine. They must pass `bisects_evenly`.
        old: How many of them belong to earlier levels.
        order: q.
        log_rate: (1,) log c.
        resolution: (1,) the distance that is mere rounding.
    """

    def __init__(
        self, nodes: NDArray[np.float64], old: int, order: int, log_rate: Tensor, resolution: Tensor
    ) -> None:
        self.old, self.size, self._order = old, len(nodes), order
        by_position = np.argsort(nodes, kind="stable")
        self.by_position = torch.as_tensor(by_position, device=log_rate.device)
        self._origin = nodes[by_position[0]]
        self._spacing = nodes[by_position[1]] - self._origin
        self._log_rate = log_rate + math.log(self._spacing)
        self._resolution = resolution / self._spacing

        count = template_size(order)
        self._extra = self.size - count
        is_new = by_position[:count] >= old
        self._new = np.flatnonzero(is_new)
        self._sequence = np.append(np.flatnonzero(~is_new), self._new)
        self.chain = Chain(np.arange(count, dtype=np.float64), order, self._log_rate)
        weights, log_variances = self.chain.innovations(self._sequence, len(self._new))
        self._surplus_rows = weights[0][:, np.argsort(self._sequence)]

        row, middle = np.arange(self.size - old), len(self._new) // 2
        self.log_pivots = log_variances[0][row - (row - middle).clip(0, self._extra // 2)]

    @lazy
    def hierarchizer(self) -> Stretched:
        """Values at all nodes, sorted by position, to the new nodes' surpluses."""
        return Stretched(self._surplus_rows, 1, 2, self._extra // 2)

    @lazy
    def _value_rows(self) -> Tensor:
        rows = -self._surplus_rows
        rows[:, self._new] = torch.eye(len(self._new)).to(rows)
        return torch.linalg.solve_triangular(
            self._surplus_rows[:, self._new], rows, upper=False, unitriangular=True
        )

    @lazy
    def dehierarchizer(self) -> Stretched:
        """Old nodes' values and new nodes' surpluses, sorted by position, to new nodes' values."""
        return Stretched(self._value_rows, 1, 2, self._extra // 2)

    @lazy
    def _basis_states(self) -> Stretched:
        """Surpluses to the states of Σ surplusᵢ φᵢ at all nodes."""
        template = self.chain.states(self._new, self._value_rows[None, :, self._new])[0]
        return Stretched(template, 2 * (self._order + 1), 1, self._extra // 2)

    @lazy
    def _cells(self) -> Cells:
        nodes = np.arange(self.size, dtype=np.float64) + self._origin / self._spacing
        return Cells(nodes, self._order, self._log_rate, self._resolution)

    def stages(self, pool: Pool) -> NDArray[Any]:
        """This level as compiled code reads it, (1,)."""
        # Even nodes are given by their first gap.
        nodes = np.arange(2.0) + self._origin / self._spacing
        stages = Cells(nodes, self._order, self._log_rate, self._resolution).stages(pool)
        stages["size"], stages["unit"] = self.size, self._spacing
        return stages

    def locate(self, x: Tensor) -> Location:
        """Place points of any shape."""
        return self._cells.locate(x[None] / self._spacing)

    def states(self, surpluses: Tensor) -> Tensor:
        """Prepare C sums Σ surplusᵢ φᵢ, given as (new nodes, C), for `interpolate`."""
        return self._basis_states @ surpluses

    def interpolate(self, at: Location, states: Tensor) -> Tensor:
        """Evaluate prepared sums at M points: (M, C), in O(q C) per point."""
        return self._cells.interpolate(at, states[None])[0]

    def basis(self, at: Location) -> Tensor:
        """φ of every new node at M points: (new nodes, M)."""
        return self._basis_states.transpose() @ self._cells.spread_weights(at)[0].flatten(1).T

    def variance(self, at: Location) -> Tensor:
        """The posterior variance given this level and all before it."""
        return self._cells.variance(at, self.chain.state_covariance)[0]

    def covariance(self, left: Location, right: Location) -> Tensor:
        """The posterior covariance between points (B, M₁) and (B, M₂): (B, M₁, M₂)."""
        total = self._cells.bridge_covariance(left, right)[0]
        q, count = self._order, template_size(self._order)
        table = self.chain.state_covariance.view(count, q, count, q).transpose(1, 2)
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

    def integrals(self) -> tuple[Tensor, Tensor]:
        """∫φ over [-1/2, 1/2] for the new nodes, and the posterior variance of ∫f."""
        weights, variance = self._cells.integrate(-0.5 / self._spacing, 0.5 / self._spacing)
        means = self._basis_states.transpose() @ weights.reshape(-1, 1)
        if self._order:
            unknown = weights[..., 1:].reshape(-1, 1)
            states = Stretched(
                self.chain.state_covariance[0], self._order, self._order, self._extra
            )
            variance = variance + (unknown * (states @ unknown)).sum()
        return means[:, 0] * self._spacing, variance[0] * self._spacing**2
