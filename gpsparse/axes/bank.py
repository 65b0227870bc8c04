"""All axes of a design, factorised in as few batches as possible."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.axes.cells import Location
from gpsparse.axes.cholesky import AccuracyLost, CholeskyAxes
from gpsparse.axes.factor import AxisFactor
from gpsparse.axes.fine_level import FineLevel, bisects_evenly, template_size
from gpsparse.axes.group import AxisGroup, Basis
from gpsparse.axes.markov import MarkovAxes
from gpsparse.axes.matern import MARKOV_SMOOTHNESS

# Dense factors cost O(n³).
MAX_DENSE_NODES = 2049
# Short axes join a longer one's batch while that wastes less than a batch's overhead.
_MAX_PADDING = 256


@dataclass
class Sites:
    """Points as the axes see them: a basis per batch, and a location per fine (axis, level)."""

    bases: list[Basis]
    fine: dict[tuple[int, int], Location]


class AxisBank:
    """The one-dimensional factors of a design on [-1/2, 1/2]^d.

    Args:
        nodes: The rule's nodes, coarse to fine.
        sizes: How many nodes there are up to each level.
        tops: (d,) each axis's highest level.
        nu: (d,) smoothness.
        log_lengthscale: (d,) log(λ / width).
        resolution: (d,) distances that are mere rounding.

    Attributes:
        factors: One `AxisFactor` per axis.
        head_tops: (d,) the last level of each axis that is held densely.
        fine: The levels after those, by (axis, level).
    """

    def __init__(
        self,
        nodes: NDArray[np.float64],
        sizes: NDArray[np.int64],
        tops: NDArray[np.int64],
        nu: Sequence[float],
        log_lengthscale: Tensor,
        resolution: Tensor,
    ) -> None:
        self._nodes, self._sizes, self._tops, self._nu = nodes, sizes, tops, np.array(nu)
        self._log_lengthscale, self._resolution = log_lengthscale, resolution
        self._check_lengthscales()
        self.head_tops = tops.copy()
        for value in set(nu):
            axes = self._nu == value
            self.head_tops[axes] = np.minimum(tops[axes], self._last_dense_level(value))
        self._members = self._batches()
        self._groups = [self._factorise(members) for members in self._members]
        self.fine = {
            (axis, level): self._fine_level(axis, level)
            for axis in np.flatnonzero(tops > self.head_tops).tolist()
            for level in range(self.head_tops[axis] + 1, tops[axis] + 1)
        }

        factors = {}
        for members, group in zip(self._members, self._groups):
            parts = zip(members, group.hierarchizer.unbind(), group.log_pivots.unbind())
            for index, (axis, hierarchizer, log_pivots) in enumerate(parts):
                inverse = partial(_dehierarchizer, group, index)
                fine = [self.fine[axis, m] for m in range(self.head_tops[axis] + 1, tops[axis] + 1)]
                factors[axis] = AxisFactor(hierarchizer, inverse, log_pivots, fine)
        self.factors = [factors[axis] for axis in range(len(tops))]

    def _check_lengthscales(self) -> None:
        """Keep (λ / width)^ν and its inverse well inside the range of float64."""
        exponent = self._log_lengthscale.detach().cpu().numpy() / math.log(2)
        limit = 500 / self._nu.clip(0.5, 4.5)
        invalid = ~((exponent >= -50) & (exponent <= limit))
        if invalid.any():
            axis = int(invalid.argmax())
            raise NotPSDError(
                f"With ν = {self._nu[axis]:g}, axis {axis} needs λ / width between 2^-50 and "
                f"2^{limit[axis]:.0f}; got 2^{exponent[axis]:.1f}. Constrain the lengthscale."
            )

    def _last_dense_level(self, nu: float) -> int:
        level = int(self._tops[self._nu == nu].max())
        if nu in MARKOV_SMOOTHNESS:
            while self._sizes[level] > max(template_size(int(nu)) + 2, 129) and bisects_evenly(
                self._nodes[: self._sizes[level]], self._sizes[level - 1]
            ):
                level -= 1
        if self._sizes[level] > MAX_DENSE_NODES:
            axis = int(((self._nu == nu) & (self._tops >= level)).argmax())
            raise NotPSDError(
                f"An axis of more than {MAX_DENSE_NODES} nodes needs ν in {MARKOV_SMOOTHNESS} and "
                f"the uniform or boundary rule; axis {axis} has {self._sizes[level]} nodes at "
                f"level {level} with ν = {nu:g}. Change one of those, or lower the level."
            )
        return level

    def _batches(self) -> list[NDArray[np.int64]]:
        """Axes that share ν, longest first. A batch is factorised at its first member's size."""
        batches: list[NDArray[np.int64]] = []
        sizes = self._sizes[self.head_tops]
        for nu in np.unique(self._nu):
            first = len(batches)
            for size in np.unique(sizes[self._nu == nu])[::-1]:
                axes = np.flatnonzero((self._nu == nu) & (sizes == size))
                # Nodes that an axis does not have must not make its Cholesky factor fail.
                shares = len(batches) > first and nu in MARKOV_SMOOTHNESS
                if shares and len(axes) * (sizes[batches[-1][0]] - size) <= _MAX_PADDING:
                    batches[-1] = np.append(batches[-1], axes)
                else:
                    batches.append(axes)
        return batches

    def _log_rate(self, axes: NDArray[np.int64]) -> Tensor:
        return 0.5 * math.log(2 * self._nu[axes[0]]) - self._log_lengthscale[axes]

    def _factorise(self, axes: NDArray[np.int64]) -> AxisGroup:
        nu, nodes = float(self._nu[axes[0]]), self._nodes[: self._sizes[self.head_tops[axes[0]]]]
        if nu in MARKOV_SMOOTHNESS:
            return MarkovAxes(nodes, int(nu), self._log_rate(axes), self._resolution[axes])
        try:
            return CholeskyAxes(nodes, nu, self._log_lengthscale[axes])
        except AccuracyLost as lost:
            axis = axes[lost.member]
            raise NotPSDError(
                f"The kernel matrix of axis {axis} loses its accuracy in float64 at level "
                f"{np.searchsorted(self._sizes, lost.node, side='right')}, with ν = {nu:g} and "
                f"λ / width = {self._log_lengthscale[axis].exp().item():.3g}. Use ν in "
                f"{MARKOV_SMOOTHNESS}, which never breaks down, or a shorter lengthscale, or a "
                "lower level."
            ) from None

    def _fine_level(self, axis: int, level: int) -> FineLevel:
        return FineLevel(
            self._nodes[: self._sizes[level]],
            int(self._sizes[level - 1]),
            int(self._nu[axis]),
            self._log_rate(np.array([axis])),
            self._resolution[axis, None],
        )

    @cached_property
    def width(self) -> int:
        """How many basis functions `locate` evaluates per point."""
        return sum(group.log_pivots.numel() for group in self._groups)

    def locate(self, x: Tensor) -> Sites:
        """Evaluate every axis at points (d, ...)."""
        bases = [group.basis(x[members]) for members, group in zip(self._members, self._groups)]
        return Sites(bases, {key: level.locate(x[key[0]]) for key, level in self.fine.items()})

    @cached_property
    def table_offsets(self) -> NDArray[np.int64]:
        """(d,) the row of `table` at which each axis's nodes start."""
        sizes = [group.log_pivots.shape[1] for group in self._groups]
        lengths = np.repeat(sizes, [len(members) for members in self._members])
        return (np.cumsum(lengths) - lengths)[np.argsort(np.concatenate(self._members))]

    def table(self, sites: Sites, floor: float) -> tuple[Tensor, Tensor]:
        """φᵢ/φ₀ for the dense nodes of all axes, (width, M), and φ₀ itself, (d, M).

        Dividing by φ₀ lets a product over all axes skip those at their first node. Where φ₀ is
        smaller than `floor`, which must be far below rounding, `floor` takes its place.
        """
        ratios, firsts = [], []
        for basis in sites.bases:
            first = basis.values[..., 0]
            first = torch.where(first.abs() < floor, floor, first)
            ratio = basis.values.mT.contiguous() / first[:, None]
            ratio[:, 0] = 1
            ratios.append(ratio.flatten(0, 1))
            firsts.append(first)
        table = ratios[0] if len(ratios) == 1 else torch.cat(ratios)
        return table, torch.cat(firsts)[np.argsort(np.concatenate(self._members))]

    @cached_property
    def _level_weights(self) -> list[Tensor]:
        """Per batch, (A, levels + 1, n): Dᵢ in the row of node i's level, or after the top."""
        weights = []
        for members, group in zip(self._members, self._groups):
            tops, size = self.head_tops[members], group.log_pivots.shape[1]
            level = np.searchsorted(self._sizes, np.arange(size), side="right")
            row = np.minimum(level, tops[:, None] + 1)
            mask = row[:, None] == np.arange(tops[0] + 2)[:, None]
            weights.append(group.log_pivots.new_tensor(mask) * group.log_pivots.exp()[:, None])
        return weights

    def _increments(
        self, explained: list[Tensor], remaining: list[Tensor], fine: list[Tensor]
    ) -> list[Tensor]:
        """Per axis, stack what each level explains and, last, what remains after the top level."""
        increments = {}
        for members, parts, rest in zip(self._members, explained, remaining):
            tops = self.head_tops[members]
            index = tuple(torch.as_tensor(a) for a in (np.arange(len(members)), tops + 1))
            parts = parts.index_put(index, rest, accumulate=True)
            for axis, top, part in zip(members, tops, parts.unbind()):
                increments[axis] = part if len(part) == top + 2 else part[: top + 2]
        for (axis, _), rest in zip(self.fine, fine):
            before = increments[axis]
            increments[axis] = torch.cat([before[:-1], torch.stack([before[-1] - rest, rest])])
        return [increments[axis] for axis in range(len(self._tops))]

    def variance_increments(self, sites: Sites) -> list[Tensor]:
        """Per axis, (top + 2, M): the variance that each level removes, and what is then left."""
        return self._increments(
            [w @ basis.values.square().mT for w, basis in zip(self._level_weights, sites.bases)],
            [group.variance(basis) for group, basis in zip(self._groups, sites.bases)],
            [level.variance(sites.fine[key]) for key, level in self.fine.items()],
        )

    def covariance_increments(self, left: Sites, right: Sites) -> list[Tensor]:
        """The same for covariances of points (B, M₁) and (B, M₂): (top + 2, B, M₁, M₂) per axis."""
        explained = []
        for weights, first, second in zip(self._level_weights, left.bases, right.bases):
            rows = []
            for row in weights.unbind(1):
                used = (row != 0).any(0)
                scaled = first.values[..., used] * row[:, None, None, used]
                rows.append(scaled @ second.values[..., used].mT)
            explained.append(torch.stack(rows, dim=1))
        return self._increments(
            explained,
            [g.covariance(a, b) for g, a, b in zip(self._groups, left.bases, right.bases)],
            [level.covariance(left.fine[key], right.fine[key]) for key, level in self.fine.items()],
        )

    def integrals(self) -> tuple[list[Tensor], list[Tensor]]:
        """Per axis, ∫φ for every node, and the variance increments of ∫f, (top + 2,)."""
        heads, remaining = zip(*(group.integrals() for group in self._groups))
        means = {}
        for members, head in zip(self._members, heads):
            for axis, mean in zip(members, head):
                means[axis] = mean[: self._sizes[self.head_tops[axis]]]
        fine = []
        for (axis, _), level in self.fine.items():
            tail, rest = level.integrals()
            means[axis] = torch.cat([means[axis], tail])
            fine.append(rest)
        explained = [
            (w * head.square()[:, None]).sum(-1) for w, head in zip(self._level_weights, heads)
        ]
        increments = self._increments(explained, list(remaining), fine)
        return [means[axis] for axis in range(len(self._tops))], increments


def _dehierarchizer(group: AxisGroup, index: int) -> Tensor:
    return group.dehierarchizer[index]
