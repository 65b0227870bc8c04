"""The Markov process between nodes, given its states at the nodes.

A *cell* is the interval between two neighbouring nodes, or beyond the outermost. Given the states
at a cell's two ends, the process inside is independent of everything outside. Its mean is a
weighted sum of those two states, and what remains is a *bridge*: a process of mean zero that
vanishes at both ends.

`Cells.locate` computes the weights for some points, as a `Location`. The other methods of `Cells`
turn a `Location` into values, variances, covariances and integrals. `compiled.cells` mirrors them,
and reads the matrices that a `Packer` has laid out. The symbols are those of `axes.matern`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._torch import is_watched
from gpsparse.axes import matern
from gpsparse.axes.matern import cell_rule
from gpsparse.compiled.cells import FORGETTING_DISTANCE, STAGE, Floats
from gpsparse.compiled.lanes import SEGMENT, new_table


@dataclass
class Location:
    """Where points x, (A, ...), lie among the nodes.

    Everything is measured from the nearest node, with time reversed where that node is on the
    right. Quantities that vanish at a node therefore keep their relative accuracy close to it. The
    *near* state is at that node, and the *far* state at the cell's other end.

    Attributes:
        half: The half-cell: 2i just left of node i, and 2i + 1 just right of it.
        direction: −1 where time is reversed, and 1 elsewhere.
        distance: δ ≥ 0, from the nearest node.
        own_covariance: (q + 1, A, ...) Cov(z(x), f(x) | near state) / σ².
        far_covariance: (q + 1, A, ...) Cov(far state, f(x) | near state) / σ².
        near, far: (q + 1, A, ...) the weights of the two states in E[f(x) | both], with time
            running from near to far.
        nodes: (2, A, ...) the indices of the near and far nodes.
        weights: (2, q + 1, A, ...) `near` and `far`, as weights on the states in forward time.
    """

    x: Tensor
    half: Tensor
    direction: Tensor
    distance: Tensor
    own_covariance: Tensor
    far_covariance: Tensor
    near: Tensor
    far: Tensor
    nodes: Tensor
    weights: Tensor


class Cells:
    """The cells of n sorted nodes, for a batch of A processes. O(q²) per point.

    Args:
        nodes: (n,) increasing positions.
        order: q.
        log_rate: (A,) log c.
        resolution: (A,) a point this close to a node counts as on it.
    """

    def __init__(self, nodes: Floats, order: int, log_rate: Tensor, resolution: Tensor) -> None:
        self.order = order
        self.nodes = log_rate.new_tensor(nodes)
        self._rate, self._resolution = log_rate.exp(), resolution
        self._intensity = matern.log_intensity(order, log_rate).exp()
        self._reflection = matern.reflection(order, self._rate)

        edges = np.empty(2 * len(nodes) - 1)
        edges[::2], edges[1::2] = nodes, (nodes[1:] + nodes[:-1]) / 2
        self._edges = log_rate.new_tensor(edges)
        # Cells of equal length are of one kind, and share a precision Q(gap)⁻¹. The last kind is
        # the unbounded cell, which has no far state and so a precision of zero.
        gaps, kinds = np.unique(np.diff(nodes), return_inverse=True)
        kinds = np.concatenate([[len(gaps)], kinds.repeat(2), [len(gaps)]])
        self._kinds = torch.as_tensor(kinds, device=log_rate.device)
        self._gaps = log_rate.new_tensor(np.append(gaps, 0))
        root = matern.noise_root(order, self._rate[:, None], self._gaps[:-1])
        identity = torch.eye(order + 1).to(root)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        precision = torch.nn.functional.pad(inverse.mT @ inverse, (0, 0, 0, 0, 0, 1))
        self._precision = precision.permute(2, 3, 0, 1).contiguous()

    def stages(self, packer: "Packer") -> NDArray[Any]:
        """The A processes as `STAGE` records for compiled code, whose matrices go to `packer`.

        Their resolution is left for the caller, since axes that differ in that may share them.
        """
        nodes, stages = self.nodes.numpy(), np.zeros(len(self._rate), STAGE)
        gap = nodes[1] - nodes[0] if len(nodes) > 1 else 1
        is_even = len(self._gaps) <= 2 and (nodes == nodes[0] + gap * np.arange(len(nodes))).all()
        kinds = [0] if is_even else np.append(self._kinds.numpy()[::2], len(self._gaps) - 1)
        stages["order"], stages["size"], stages["unit"] = self.order, len(nodes), 1
        stages["rate"], stages["intensity"] = self._rate.numpy(), self._intensity.numpy()
        stages["gap"] = gap * is_even
        stages["nodes"] = packer.add(nodes[None, :1] if is_even else nodes[None])
        stages["precision"] = packer.add(self._precision.numpy().transpose(2, 3, 0, 1)[:, kinds])
        stages["reflection"] = packer.add(self._reflection)
        return stages

    def series(self, terms: int) -> tuple[Floats, Floats]:
        """`locate` on each half-cell, as power series in δ. Their coefficients come last.

        Returns:
            The weights of the cell's left and right states, (A, 2n, 2 (q + 1), terms), and the
            variance of the bridge, (A, 2n, terms).
        """
        order, size, rate = self.order, self.order + 1, self._rate.numpy()[:, None, None]
        powers, gaps = np.arange(terms), self._gaps.numpy()[:, None]
        inverse_factorials = 1 / scipy.special.factorial(powers)

        def exponential(multiple: float) -> Floats:
            return (multiple * rate) ** powers * inverse_factorials

        def shifted(series: Floats, by: int) -> Floats:
            return np.concatenate([np.zeros_like(series[..., :by]), series[..., : terms - by]], -1)

        # Each entry of these lists is (A, kinds, terms), or broadcasts to that.
        row = [shifted(exponential(-1), k) * inverse_factorials[k] for k in range(size)]
        own = [
            shifted(exponential(-2) / (powers + 2 * order - k + 1), 2 * order - k + 1)
            * (inverse_factorials[order - k] * inverse_factorials[order])
            for k in range(size)
        ]
        across = [np.exp(-rate * gaps) * gaps**k * inverse_factorials[k] for k in range(size)]
        onward = [exponential(1) * across[0]]
        for k in range(1, size):
            onward.append((gaps * onward[-1] - shifted(onward[-1], 1)) / k)
        far_covariance = np.stack(
            [
                series_dot(np.stack(onward[: size - k], 2), np.stack(own[k:], 2))
                for k in range(size)
            ],
            2,
        )
        far = self._precision.numpy().transpose(2, 3, 0, 1) @ far_covariance
        near = np.stack(
            [row[k] - sum(across[m] * far[:, :, k - m] for m in range(k + 1)) for k in range(size)],
            2,
        )
        bridge = (own[0] - series_dot(far_covariance, far)) * self._intensity.numpy()[:, None, None]

        kinds, reflection = self._kinds.numpy(), self._reflection.numpy().mT[:, None]
        weights = np.concatenate([near, far], 2)[:, kinds]
        # Left of a node, time is reversed, and the far state is the left one.
        weights[:, ::2] = np.concatenate([reflection @ far, reflection @ near], 2)[:, kinds[::2]]
        return weights, bridge[:, kinds]

    def _transition_row(self, rate: Tensor, distance: Tensor) -> Tensor:
        """The first row of Φ(distance), (q + 1, ...)."""
        return matern.taylor_terms(self.order, distance) * torch.exp(-rate * distance)

    def _reflect(self, weights: Tensor) -> Tensor:
        """Turn weights on states in one direction of time into weights on those in the other."""
        return torch.einsum("akl,ka...->la...", self._reflection, weights)

    def locate(self, x: Tensor) -> Location:
        """Find the cells of points (A, ...), and the weights of the states at their ends."""
        size = self.order + 1
        rate = _along_batch(self._rate, x)
        half = torch.searchsorted(self._edges, x.detach().contiguous(), right=True)
        node, step = half >> 1, 2 * (half & 1) - 1
        direction = step.to(x.dtype)
        offset = direction * (x - self.nodes[node])
        # A point that is on a node up to rounding gets a distance of zero, but keeps its gradient.
        offset = offset - offset.detach() * (offset <= _along_batch(self._resolution, x))
        distance = torch.minimum(offset, FORGETTING_DISTANCE / rate.detach())

        kind = self._kinds[half]
        gap = self._gaps[kind]
        terms = matern.taylor_terms(self.order, distance)
        own_covariance = matern.noise_column(self.order, rate, distance, terms)
        remaining = (gap - offset).clamp_min(0)
        far_covariance = matern.advance(self._transition_row(rate, remaining), own_covariance) * (
            gap > 0
        )
        precision = self._precision.gather(3, kind.flatten(1).expand(size, size, -1, -1))
        far = (precision.view(size, size, *x.shape) * far_covariance).sum(1)
        carried = matern.advance(self._transition_row(rate, gap), far.flip(0)).flip(0)
        near = terms * torch.exp(-rate * distance) - carried

        local = torch.stack([near, far], dim=2)
        weights = torch.where((step < 0)[:, None], self._reflect(local), local).movedim(2, 0)
        nodes = torch.stack([node, (node + step).clamp(0, len(self.nodes) - 1)])
        return Location(
            x, half, direction, distance, own_covariance, far_covariance, near, far, nodes, weights
        )

    def interpolate(self, at: Location, states: Tensor) -> Tensor:
        """Evaluate C functions per process from their states, (A, n (q + 1), C): (A, ..., C)."""
        size = self.order + 1
        batch = torch.arange(len(states), device=states.device)
        first_rows = at.nodes * size + _along_batch(batch * states.shape[1], at.x)
        rows = first_rows.movedim(0, -1)[..., None] + torch.arange(size, device=states.device)
        rows, weights = rows.reshape(-1, 2 * size), at.weights.reshape(2 * size, -1).T
        table = states.flatten(0, 1)
        has_graph = torch.is_grad_enabled() and (table.requires_grad or weights.requires_grad)
        if has_graph or is_watched(table, weights):
            # `embedding_bag` is faster, but has no second derivative, and no forward mode.
            values = (table[rows] * weights[..., None]).sum(1)
        else:
            values = torch.nn.functional.embedding_bag(
                rows,
                table.detach().contiguous(),
                per_sample_weights=weights.contiguous(),
                mode="sum",
            )
        return values.view(*at.x.shape, states.shape[-1])

    def weights_on_all_nodes(self, at: Location) -> Tensor:
        """`at.weights` as a dense tensor, (A, ..., n, q + 1), which is zero at the other nodes."""
        weights = at.weights.movedim((0, 1), (-2, -1))
        index = at.nodes.movedim(0, -1)[..., None].expand_as(weights)
        dense = weights.new_zeros(*at.x.shape, len(self.nodes), self.order + 1)
        return dense.scatter_add(-2, index, weights)

    def variance(self, at: Location, state_covariance: Tensor) -> Tensor:
        """Var f(x), (A, ...), when z₁..z_q at the nodes have the covariance (A, n q, n q).

        A smaller matrix is taken as a template, whose middle stands for all the interior nodes.
        """
        bridge = (at.own_covariance[0] - (at.far_covariance * at.far).sum(0)) * _along_batch(
            self._intensity, at.x
        )
        if self.order == 0:
            return bridge
        q, count = self.order, state_covariance.shape[1] // self.order
        half = torch.arange(2 * count, device=at.x.device)
        nodes = torch.stack([half >> 1, (half >> 1) + 2 * (half & 1) - 1]).clamp(0, count - 1)
        rows = (nodes[:, None] * q + torch.arange(q, device=half.device)[:, None]).flatten(0, 1)
        blocks = state_covariance[:, rows[:, None], rows].movedim(0, 2)

        shift = (at.nodes[0] - count // 2).clamp(0, len(self.nodes) - count)
        local = blocks.gather(3, (at.half - 2 * shift).flatten(1).expand(2 * q, 2 * q, -1, -1))
        weights = at.weights[:, 1:].flatten(0, 1)
        return bridge + ((local.view(2 * q, *weights.shape) * weights).sum(1) * weights).sum(0)

    def integrate(self, lower: float, upper: float) -> tuple[Tensor, Tensor]:
        """Weights (A, n, q + 1) of the states in E[∫f | states], and Var(∫f | states), (A,)."""
        edges = np.unique(np.concatenate([[lower], self.nodes.cpu().numpy(), [upper]]))
        batch, rate = len(self._rate), float(self._rate.max())
        points, weights = map(self.nodes.new_tensor, cell_rule(edges, rate))

        at = self.locate(points.flatten().expand(batch, -1))
        terms = (at.weights * weights.flatten()).permute(2, 0, 3, 1).flatten(1, 2)
        index = at.nodes.transpose(0, 1).flatten(1)[..., None].expand_as(terms)
        total = terms.new_zeros(batch, len(self.nodes), self.order + 1).scatter_add(1, index, terms)

        # The bridge's covariance has a kink on the diagonal, so it is integrated over the triangle
        # below that, and doubled. Interior cells of equal length give equal integrals.
        kinds = np.diff(edges)
        kinds[0], kinds[-1] = -1, -2
        _, cells, repeats = np.unique(kinds, return_index=True, return_counts=True)
        start = self.nodes.new_tensor(edges[cells])[:, None]
        outer = points[cells]
        fractions = (outer - start) / weights[cells].sum(1, keepdim=True)
        inner = start[..., None] + (outer - start)[..., None] * fractions[:, None]
        area = 2 * (weights[cells] * fractions)[..., None] * weights[cells][:, None]
        bridge = self.bridge_covariance(
            self.locate(outer.view(-1, 1).expand(batch, -1, -1)),
            self.locate(inner.flatten(0, 1).expand(batch, -1, -1)),
        )
        return total, bridge.flatten(1) @ (area * area.new_tensor(repeats)[:, None, None]).flatten()

    def bridge_covariance(self, left: Location, right: Location) -> Tensor:
        """Cov(f(x), f(x′) | all states) for points (A, B, M₁) and (A, B, M₂): (A, B, M₁, M₂)."""
        same_cell = (left.half[..., None] + 1) >> 1 == (right.half[..., None, :] + 1) >> 1
        left_is_nearer = left.distance[..., None] <= right.distance[..., None, :]
        covariance = torch.where(
            left_is_nearer, self._ordered_bridge(left, right), self._ordered_bridge(right, left).mT
        )
        return covariance * same_cell * _along_batch(self._intensity, covariance)

    def anchor_rows(self, at: Location, through_states: Tensor) -> Tensor:
        """What `compiled.variance.covariances` needs to know of points (A, K): (A, rows, K).

        Args:
            through_states: (A, n q, K) the covariance of z₁..z_q at the nodes with f at the points.
        """
        scalars = torch.stack([at.x, ((at.half + 1) >> 1).to(at.x), at.direction, at.distance])
        vectors = at.own_covariance, at.far_covariance, at.far, self._reflect(at.near)
        # The extra nodes of zeros close the unbounded cells.
        closed = torch.nn.functional.pad(through_states, (0, 0, self.order, self.order))
        return torch.cat([torch.cat([scalars, *vectors]).transpose(0, 1), closed], 1)

    def _ordered_bridge(self, first: Location, second: Location) -> Tensor:
        """The bridge covariance / σ², valid where `first` is the nearer to an end of their cell."""
        ahead = first.direction[..., None] * (second.x[..., None, :] - first.x[..., None])
        rate = _along_batch(self._rate, ahead)
        ahead = torch.minimum(ahead.clamp_min(0), FORGETTING_DISTANCE / rate.detach())
        prior = (first.own_covariance[..., None] * self._transition_row(rate, ahead)).sum(0)
        far_covariance = first.far_covariance.movedim(0, -1)
        explained = torch.where(
            first.half[..., None] == second.half[..., None, :],
            far_covariance @ second.far.movedim(0, -2),
            far_covariance @ self._reflect(second.near).movedim(0, -2),
        )
        return prior - explained


def series_dot(left: Floats, right: Floats) -> Floats:
    """Σᵢ leftᵢ rightᵢ for vectors of power series, (..., any, terms): (..., terms)."""
    terms, outer = left.shape[-1], left.mT @ right
    total = np.zeros(outer.shape[:-1])
    for k in range(terms):
        total[..., k:] += outer[..., k, : terms - k]
    return total


def _along_batch(values: Tensor, like: Tensor) -> Tensor:
    """Shape (A,) values so that they broadcast along the first dimension of `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


class Packer:
    """Lays matrices out in the one flat array, `numbers`, that compiled code reads.

    Each batch starts on a cache line, since a vector that straddles two is read at half the speed.
    """

    def __init__(self) -> None:
        self._parts: list[tuple[int, tuple[int, ...], Floats]] = []
        self._size = 0

    def add(self, batch: Tensor | Floats) -> NDArray[np.int64]:
        """Append A arrays (A, ...), and return their offsets, (A,)."""
        array = batch.detach().numpy() if isinstance(batch, Tensor) else batch
        return self._append(array.reshape(len(array), 1, array[0].size), 0, array[0].size)

    def add_matrices(self, batch: Floats, margin: int = 0) -> tuple[NDArray[np.int64], int]:
        """Append matrices (A, rows, C) for `segments` to read. Returns their offsets and stride."""
        columns = batch.shape[2]
        stride = columns if columns <= SEGMENT // 2 else columns + -columns % SEGMENT
        return self._append(batch, margin, stride), stride

    def _append(self, batch: Floats, margin: int, stride: int) -> NDArray[np.int64]:
        """Each matrix gets `margin` rows of zeros above and below, and rows `stride` long."""
        start, shape = self._size, (len(batch), batch.shape[1] + 2 * margin, stride)
        self._parts.append((start, shape, batch))
        self._size += math.prod(shape) + -math.prod(shape) % SEGMENT
        return start + shape[1] * stride * np.arange(len(batch))

    def numbers(self) -> Floats:
        """The flat array. It ends in spare zeros, because a vector load may overrun a matrix."""
        numbers = new_table(self._size + SEGMENT, ())
        numbers[:] = 0
        for start, shape, batch in self._parts:
            _, rows, columns = batch.shape
            margin = (shape[1] - rows) // 2
            padded = numbers[start : start + math.prod(shape)].reshape(shape)
            padded[:, margin : margin + rows, :columns] = batch
        return numbers
