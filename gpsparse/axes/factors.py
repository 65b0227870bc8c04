"""The factors Kⱼ = Hⱼ Dⱼ Hⱼᵀ of all axes of a design, and their basis functions.

This is all that `core` sees of the axes. `AxisFactors` decides which levels of each axis are dense
and which are fine, and factorises similar axes in batches. It then gives each axis's factor as an
`AxisFactor`, for sweeps; the basis functions and variances at some `Sites`; and the tables from
which compiled code computes the same.

An axis's *variance increments* are Δ(0), ..., Δ(top), the variance that each level removes,
followed by the variance that is left after its top level.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any, cast

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._torch import can_read, lazy
from gpsparse.axes.cells import Location, Packer
from gpsparse.axes.dense import (
    AccuracyLost,
    AxisGroup,
    Basis,
    CholeskyAxes,
    MarkovAxes,
    distinct_rates,
)
from gpsparse.axes.fine import (
    Bisection,
    FineLevel,
    Stretched,
    Templates,
    bisects_evenly,
    template_size,
)
from gpsparse.axes.matern import MARKOV_SMOOTHNESS
from gpsparse.compiled.cells import SERIES, STAGE, Floats
from gpsparse.compiled.lanes import SEGMENT
from gpsparse.grids.layout import Layout
from gpsparse.grids.rules import Rule

# The most nodes that an axis's dense levels may have, since their factor costs O(n³).
MAX_DENSE_NODES = 2049
# Up to this size, one dense factor is cheaper than a template per level.
_ALWAYS_DENSE_NODES = 129
# Short axes are padded to join a batch of longer ones, if that adds no more nodes than this.
# Another batch would cost about as much.
_MAX_PADDING = 256
# With this many axes, those with few nodes take most of a prediction's time, and are worth
# expanding in power series: a basis if it fits in one `SEGMENT`, and a variance's increments if the
# set-up, which is the square of the nodes but shared by equal axes, is at most this for each axis.
_MANY_AXES, _MOST_SET_UP = 32, 48**2
# A basis function this much smaller than the largest at the same point is only rounding error.
_ROUNDING = 2.0**-56

_Found = tuple[list[Basis], dict[tuple[int, int], Location]]


class Sites:
    """Points x, (..., d), and every axis's basis functions and cells there.

    Those are computed on first use, because compiled code needs only x.
    """

    def __init__(self, x: Tensor, find: Callable[[Tensor], _Found]) -> None:
        self.x, self._found = x, cache(partial(find, x))

    @property
    def bases(self) -> list[Basis]:
        """The basis of the dense levels, for each batch of axes."""
        return self._found()[0]

    @property
    def fine(self) -> dict[tuple[int, int], Location]:
        """The points' cells, for each fine (axis, level)."""
        return self._found()[1]


class AxisFactors:
    """The one-dimensional factors of a design, computed in as few batches as possible.

    Args:
        nu: (d,) smoothness.
        lengthscale: (d,) λ, in the user's units.

    Attributes:
        relative_lengthscale: (d,) λ / width.
        groups: The dense levels, as one `AxisGroup` for each batch of axes.
        places: (d, 2) each axis's batch, and its position among that batch's distinct axes.
        dense_tops: (d,) the last level of each axis that is held densely.
        fine: The levels after those, by (axis, level).
        can_compile: Whether compiled code can evaluate the axes. That needs a half-integer ν, and
            a λ on the CPU that requires no gradient.
    """

    def __init__(self, layout: Layout, nu: Sequence[float], lengthscale: Tensor) -> None:
        self._layout, self._nu, tops = layout, np.array(nu), layout.tops
        self._sizes = layout.index_set.axis_sizes
        self.relative_lengthscale = lengthscale / lengthscale.new_tensor(layout.inputs.width)
        self._log_lengthscale = self.relative_lengthscale.log()
        self._resolution = lengthscale.new_tensor(layout.inputs.resolution)
        self._check_lengthscales()
        self.dense_tops, self._members = tops.copy(), []
        for axes in self._alike():
            self.dense_tops[axes] = np.minimum(tops[axes], self._last_dense_level(axes))
            self._members += self._batches(axes)
        self.groups = [self._factorise(members) for members in self._members]
        self.fine = self._fine_levels()
        self.places = np.zeros((layout.dim, 2), dtype=np.int64)
        for batch, (members, group) in enumerate(zip(self._members, self.groups)):
            self.places[members, 0], self.places[members, 1] = batch, group.copies
        self.can_compile = (
            all(isinstance(group, MarkovAxes) for group in self.groups)
            and not self._log_lengthscale.requires_grad
            and can_read(self._log_lengthscale)
        )

    @lazy
    def factors(self) -> "list[AxisFactor]":
        """Each axis's factor."""
        tops = self._layout.tops
        factors = {}
        for members, group in zip(self._members, self.groups):
            parts = zip(members, group.hierarchizer.unbind(), group.log_pivots.unbind())
            for index, (axis, hierarchizer, log_pivots) in enumerate(parts):
                inverse = partial(_dehierarchizer, group, index)
                fine = [
                    self.fine[axis, m] for m in range(self.dense_tops[axis] + 1, tops[axis] + 1)
                ]
                factors[axis] = AxisFactor(hierarchizer, inverse, log_pivots, fine)
        return [factors[axis] for axis in range(len(tops))]

    @lazy
    def fine_parts(self) -> "dict[int, AxisFactor]":
        """For each axis with fine levels, its factor with the identity in place of the dense block.

        H⁻¹ is that, followed by the dense block alone. Both are triangular, so each can be swept.
        """
        levels: dict[int, list[FineLevel]] = {}
        for (axis, _), level in self.fine.items():
            levels.setdefault(axis, []).append(level)
        zero = self._log_lengthscale.new_zeros(1)
        return {
            axis: AxisFactor(None, lambda: None, zero.expand(fine[0].old), fine)
            for axis, fine in levels.items()
        }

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

    def _alike(self) -> list[NDArray[np.int64]]:
        """The sets of axes that share ν and a rule."""
        kinds: dict[tuple[float, Rule], list[int]] = {}
        for axis in np.argsort(self._nu, kind="stable").tolist():
            kinds.setdefault((self._nu[axis], self._layout.rules[axis]), []).append(axis)
        return [np.array(axes) for axes in kinds.values()]

    def _nodes(self, axis: int, level: int) -> NDArray[np.float64]:
        return self._layout.nodes[axis][: self._sizes[axis, level]]

    def _last_dense_level(self, axes: NDArray[np.int64]) -> int:
        """For axes that share ν and a rule, the last level that is not held as a template."""
        axis = int(axes[self._layout.tops[axes].argmax()])
        nu, level, sizes = self._nu[axis], int(self._layout.tops[axis]), self._sizes[axis]
        if nu in MARKOV_SMOOTHNESS:
            most = max(template_size(int(nu)) + 2, _ALWAYS_DENSE_NODES)
            while sizes[level] > most and _bisection(self._layout.rules[axis], level):
                level -= 1
        if sizes[level] > MAX_DENSE_NODES:
            raise NotPSDError(
                f"An axis of more than {MAX_DENSE_NODES} nodes needs ν in {MARKOV_SMOOTHNESS} and "
                f"the uniform or boundary rule; axis {axis} has {sizes[level]} nodes at "
                f"level {level} with ν = {nu:g}. Change one of those, or lower the level."
            )
        return level

    def _batches(self, alike: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        """Split axes that share ν and a rule into batches, each with its longest axis first.

        A whole batch is factorised at the size of that first axis.
        """
        batches: list[NDArray[np.int64]] = []
        sizes, padded = self._sizes[alike, self.dense_tops[alike]], 0
        # Plain Cholesky could fail on the padding, although the axis's own nodes would be fine.
        may_pad = self._nu[alike[0]] in MARKOV_SMOOTHNESS
        for size in np.unique(sizes)[::-1]:
            axes = alike[sizes == size]
            if batches and may_pad and len(axes) * (padded - size) <= _MAX_PADDING:
                batches[-1] = np.append(batches[-1], axes)
            else:
                batches.append(axes)
                padded = size
        return batches

    def _log_rate(self, axes: NDArray[np.int64]) -> Tensor:
        return 0.5 * math.log(2 * self._nu[axes[0]]) - self._log_lengthscale[axes]

    def _factorise(self, axes: NDArray[np.int64]) -> AxisGroup:
        nu, nodes = float(self._nu[axes[0]]), self._nodes(axes[0], self.dense_tops[axes[0]])
        if nu in MARKOV_SMOOTHNESS:
            return MarkovAxes(nodes, int(nu), self._log_rate(axes), self._resolution[axes])
        try:
            return CholeskyAxes(nodes, nu, self._log_lengthscale[axes])
        except AccuracyLost as lost:
            axis = axes[lost.member]
            level = np.searchsorted(self._sizes[axis], lost.node, side="right")
            raise NotPSDError(
                f"The kernel matrix of axis {axis} loses its accuracy in float64 at level "
                f"{level}, with ν = {nu:g} and "
                f"λ / width = {self._log_lengthscale[axis].exp().item():.3g}. Use ν in "
                f"{MARKOV_SMOOTHNESS}, which never breaks down, or a shorter lengthscale, or a "
                "lower level."
            ) from None

    def _fine_levels(self) -> dict[tuple[int, int], FineLevel]:
        """Levels with the same ν and the same pattern of new nodes are factorised in one batch."""
        tops, nodes = self._layout.tops, {}
        batches: dict[tuple[int, bool], list[tuple[int, int]]] = {}
        for axis in np.flatnonzero(tops > self.dense_tops).tolist():
            for level in range(self.dense_tops[axis] + 1, tops[axis] + 1):
                own = cast(Bisection, _bisection(self._layout.rules[axis], level))
                batches.setdefault((int(self._nu[axis]), own.starts_new), []).append((axis, level))
                nodes[axis, level] = own
        levels = {}
        for kind, keys in batches.items():
            log_rate = self._log_rate(np.array([axis for axis, _ in keys]))
            log_spacing = log_rate.new_tensor([math.log(nodes[key].spacing) for key in keys])
            log_rate, copies = distinct_rates(log_rate + log_spacing)
            templates = Templates(*kind, log_rate)
            for key, index in zip(keys, copies.tolist()):
                levels[key] = FineLevel(
                    nodes[key], templates, index, self._resolution[key[0], None]
                )
        return {key: levels[key] for key in nodes}

    @cached_property
    def table_rows(self) -> int:
        """How many basis functions `locate` evaluates per point."""
        return sum(group.log_pivots.numel() for group in self.groups)

    def locate(self, x: Tensor) -> Sites:
        """Evaluate every axis at points (..., d), in the user's units."""
        return Sites(x, self._find)

    def _find(self, x: Tensor) -> _Found:
        x = self._layout.inputs.coordinates(x).movedim(-1, 0)
        bases = [group.basis(x[members]) for members, group in zip(self._members, self.groups)]
        return bases, {key: level.locate(x[key[0]]) for key, level in self.fine.items()}

    @cached_property
    def table_offsets(self) -> NDArray[np.int64]:
        """(d,) the row of `table` at which each axis's nodes start."""
        sizes = [group.log_pivots.shape[1] for group in self.groups]
        lengths = np.repeat(sizes, [len(members) for members in self._members])
        return (np.cumsum(lengths) - lengths)[np.argsort(np.concatenate(self._members))]

    def table(self, sites: Sites, floor: float) -> tuple[Tensor, Tensor]:
        """φᵢ/φ₀ for the dense nodes of all axes, (table_rows, M), and φ₀ itself, (d, M).

        Dividing by φ₀ lets a product over all axes skip those at their first node. Where φ₀ is
        smaller than `floor`, which must be far below rounding, `floor` takes its place.
        """
        ratios, firsts = [], []
        for basis in sites.bases:
            first = basis.values[..., 0]
            # Where φ₀ is only rounding error, its slope would swamp the slopes of the ratios.
            negligible = first.abs() < _ROUNDING * basis.values.detach().abs().amax(-1)
            first = torch.where(negligible, first.detach(), first)
            first = torch.where(first.abs() < floor, floor, first)
            ratio = basis.values.mT.contiguous() / first[:, None]
            ratio[:, 0] = 1
            ratios.append(ratio.flatten(0, 1))
            firsts.append(first)
        table = ratios[0] if len(ratios) == 1 else torch.cat(ratios)
        return table, torch.cat(firsts)[np.argsort(np.concatenate(self._members))]

    @lazy
    def _level_weights(self) -> list[Tensor]:
        """Per batch, the matrices (A, levels + 1, n) that sum Dᵢ φᵢ² by level.

        Column i holds Dᵢ in the row of node i's level. Padding nodes go in the row after the axis's
        top level, since what they would explain belongs to the variance that is left.
        """
        weights = []
        for members, group in zip(self._members, self.groups):
            tops, size = self.dense_tops[members], group.log_pivots.shape[1]
            level = np.searchsorted(self._sizes[members[0]], np.arange(size), side="right")
            row = np.minimum(level, tops[:, None] + 1)
            mask = row[:, None] == np.arange(tops[0] + 2)[:, None]
            weights.append(group.log_pivots.new_tensor(mask) * group.log_pivots.exp()[:, None])
        return weights

    def _increments(
        self, explained: list[Tensor], remaining: list[Tensor], fine: list[Tensor]
    ) -> list[Tensor]:
        """Assemble each axis's variance increments, (top + 2, ...).

        Args:
            explained: Per batch, (A, levels + 1, ...) the variance that each dense level removes.
            remaining: Per batch, (A, ...) the variance left after all of the batch's nodes.
            fine: Per fine level, the variance left after it.
        """
        increments = {}
        for members, parts, rest in zip(self._members, explained, remaining):
            tops = self.dense_tops[members]
            index = tuple(torch.as_tensor(a) for a in (np.arange(len(members)), tops + 1))
            parts = parts.index_put(index, rest, accumulate=True)
            for axis, top, part in zip(members, tops, parts.unbind()):
                increments[axis] = part if len(part) == top + 2 else part[: top + 2]
        for (axis, _), rest in zip(self.fine, fine):
            before = increments[axis]
            increments[axis] = torch.cat([before[:-1], torch.stack([before[-1] - rest, rest])])
        return [increments[axis] for axis in range(self._layout.dim)]

    def variance_increments(self, sites: Sites) -> list[Tensor]:
        """Per axis, (top + 2, M): the variance that each level removes, and what is then left."""
        return self._increments(
            [w @ basis.values.square().mT for w, basis in zip(self._level_weights, sites.bases)],
            [group.variance(basis) for group, basis in zip(self.groups, sites.bases)],
            [level.variance(sites.fine[key]) for key, level in self.fine.items()],
        )

    def covariance_increments(self, left: Sites, right: Sites) -> list[Tensor]:
        """The increments of the covariance between points (B, M₁) and (B, M₂).

        Each axis's have shape (top + 2, B, M₁, M₂).
        """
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
            [g.covariance(a, b) for g, a, b in zip(self.groups, left.bases, right.bases)],
            [level.covariance(left.fine[key], right.fine[key]) for key, level in self.fine.items()],
        )

    def integrals(self) -> tuple[list[Tensor], list[Tensor]]:
        """Per axis, ∫φ for every node, and the variance increments of ∫f, (top + 2,)."""
        dense_means, remaining = zip(*(group.integrals() for group in self.groups))
        means = {}
        for members, dense in zip(self._members, dense_means):
            for axis, mean in zip(members, dense):
                means[axis] = mean[: self._sizes[axis, self.dense_tops[axis]]]
        fine = []
        for (axis, _), level in self.fine.items():
            fine_means, rest = level.integrals()
            means[axis] = torch.cat([means[axis], fine_means])
            fine.append(rest)
        explained = [
            (w * dense.square()[:, None]).sum(-1)
            for w, dense in zip(self._level_weights, dense_means)
        ]
        increments = self._increments(explained, list(remaining), fine)
        return [means[axis] for axis in range(self._layout.dim)], increments

    @cached_property
    def first_stages(self) -> NDArray[np.int64]:
        """(d,) the stage of each axis's dense levels. Those of its fine levels follow it."""
        counts = 1 + self._layout.tops - self.dense_tops
        return np.cumsum(counts) - counts

    def stage(self, axis: int, level: int) -> int:
        """The stage that holds a level's nodes."""
        return self.first_stages[axis] + max(level - self.dense_tops[axis], 0)

    def _distinct_groups(self) -> list[tuple[NDArray[np.int64], MarkovAxes, NDArray[np.int64]]]:
        """Per batch: its axes, the different ones among them, and where each is among those."""
        assert self.can_compile
        groups = cast(list[MarkovAxes], self.groups)
        return [(axes, group.distinct, group.copies) for axes, group in zip(self._members, groups)]

    def _distinct_stages(self) -> list[tuple[Any, MarkovAxes | Templates, Any]]:
        """As `_distinct_groups`, but with stages in place of axes, and with the fine levels too."""
        fine: dict[Templates, list[tuple[int, int]]] = {}
        for key, level in self.fine.items():
            fine.setdefault(level.templates, []).append((self.stage(*key), level.index))
        return [
            *(
                (self.first_stages[a], group, copies)
                for a, group, copies in self._distinct_groups()
            ),
            *(([s for s, _ in own], batch, [i for _, i in own]) for batch, own in fine.items()),
        ]

    def stages(self, packer: Packer) -> NDArray[Any]:
        """The `STAGE` records of all axes, for compiled code. See `compiled.cells`."""
        stages = np.zeros(self._layout.dim + len(self.fine), STAGE)
        for own, batch, copies in self._distinct_stages():
            stages[own] = batch.cells.stages(packer)[copies]
        for key, level in self.fine.items():
            stage = stages[self.stage(*key)]
            stage["size"], stage["unit"] = level.size, level.spacing
            (stage["nodes"],) = packer.add(np.array([[level.origin / level.spacing]]))
        counts = np.diff(self.first_stages, append=len(stages))
        stages["resolution"] = self._resolution.numpy().repeat(counts) / stages["unit"]
        return stages

    def basis_states(self, packer: Packer, columns: NDArray[np.int64]) -> NDArray[np.int64]:
        """Pack the states of each axis j's first `columns[j]` basis functions.

        Returns their offsets and their strides, (2, d).
        """
        places = np.zeros((2, self._layout.dim), dtype=np.int64)
        for members, group, copies in self._distinct_groups():
            states = group.basis_states[..., : columns[members].max()]
            offsets, places[1, members] = packer.add_matrices(states.numpy(), group.cells.order + 1)
            places[0, members] = offsets[copies]
        return places

    def level_states(self, axis: int, level: int, surpluses: Tensor) -> Tensor:
        """The states at the nodes of a level's stage, (n (q + 1), C), of C sums Σ surplusᵢ φᵢ.

        `surpluses`, (new nodes, C), are those of the nodes that the level adds.
        """
        if level > self.dense_tops[axis]:
            return self.fine[axis, level].states(surpluses)
        batch, position = self.places[axis]
        group = self._distinct_groups()[batch][1]
        basis, end = group.basis_states[position], self._sizes[axis, level]
        return basis[:, end - len(surpluses) : end] @ surpluses

    def refine_states(self, axis: int, level: int, states: Floats) -> Floats:
        """States (C, n, q + 1) at the stage of the level before, to those at this level's."""
        if level <= self.dense_tops[axis]:
            return states
        before = self.fine.get((axis, level - 1))
        return self.fine[axis, level].refine_states(states, before.spacing if before else 1)

    def variance_parts(self, packer: Packer) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Pack what variances need: the offsets of each axis's D, (d,), and of its covariances.

        The second result is `VarianceTables.covariances`.
        """
        pivots = np.zeros(self._layout.dim, dtype=np.int64)
        covariances = np.zeros((len(pivots) + len(self.fine), 2), dtype=np.int64)
        for members, group, copies in self._distinct_groups():
            pivots[members] = packer.add(np.exp(group.log_pivots.numpy()))[copies]
        for stages, batch, copies in self._distinct_stages():
            blocks = batch.chain.cell_covariances()
            covariances[stages, 0], covariances[stages, 1] = (
                packer.add(blocks)[copies],
                len(blocks[0]),
            )
        return pivots, covariances

    def series(self, packer: Packer, of_variance: bool) -> NDArray[Any]:
        """The `SERIES` of each axis's basis or variance increments, (d,), where they repay."""
        records = np.zeros(self._layout.dim, SERIES)
        if self._layout.dim < _MANY_AXES:
            return records
        for members, group, copies in self._distinct_groups():
            sizes = self._sizes[members[0], : self.dense_tops[members[0]] + 1]
            set_up = sizes[-1] ** 2 * len(group.log_pivots) / len(members)
            repays = set_up <= _MOST_SET_UP if of_variance else sizes[-1] <= SEGMENT
            if repays:
                records[members] = group.series(packer, sizes if of_variance else None)[copies]
        records["terms"] *= self._layout.tops == self.dense_tops
        return records

    def anchor_table(self, sites: Sites) -> tuple[Tensor, NDArray[np.int64]]:
        """For K points, all the rows of `CovarianceTables.anchors`, (rows, K), and its `starts`."""
        parts: list[Tensor] = []
        starts, row = np.zeros((self._layout.dim + len(self.fine), 2), dtype=np.int64), 0

        def append(stages: Any, column: int, batch: Tensor) -> None:
            nonlocal row
            starts[stages, column] = row + batch.shape[1] * np.arange(len(batch))
            parts.append(batch.flatten(0, 1))
            row += len(parts[-1])

        for members, group, basis in zip(self._members, self.groups, sites.bases):
            append(self.first_stages[members], 0, cast(MarkovAxes, group).anchor_rows(basis))
            append(self.first_stages[members], 1, basis.values.mT)
        for key, level in self.fine.items():
            append([self.stage(*key)], 0, level.anchor_rows(sites.fine[key])[None])
        return torch.cat(parts), starts


@lru_cache(maxsize=64)
def _bisection(rule: Rule, level: int) -> Bisection | None:
    """A level's nodes in order, if it bisects those before it evenly."""
    nodes, old = rule.nodes(level), rule.size(level - 1)
    return Bisection.of(nodes, old) if bisects_evenly(nodes, old) else None


def _dehierarchizer(group: AxisGroup, index: int) -> Tensor:
    return group.dehierarchizer[index]


class AxisFactor:
    """K = H D Hᵀ on one axis: its dense levels, then any number of fine levels.

    Every method takes fibres as the columns of x, (length, count), where length is the axis's size
    at some level, and applies the leading block of that size.

    Args:
        hierarchizer: The dense block of H⁻¹, or None for the identity.
        dehierarchizer: Computes the dense block of H on demand, as the likelihood never needs it.
        log_pivots: log D for the dense levels.
        fine: The fine levels.
    """

    def __init__(
        self,
        hierarchizer: Tensor | None,
        dehierarchizer: Callable[[], Tensor | None],
        log_pivots: Tensor,
        fine: list[FineLevel],
    ) -> None:
        self._hierarchizer, self._dehierarchizer, self.fine = hierarchizer, dehierarchizer, fine
        self.dense_size = fine[0].old if fine else len(log_pivots)
        self._dense_log_pivots = log_pivots

    @lazy
    def log_pivots(self) -> Tensor:
        """log D."""
        dense = self._dense_log_pivots[: self.dense_size]
        return torch.cat([dense, *(level.log_pivots for level in self.fine)])

    def _dense(
        self, matrix: Tensor | None, x: Tensor, squared: bool = False, transposed: bool = False
    ) -> Tensor:
        """A dense block times the rows of x that belong to the dense levels."""
        x = x[: self.dense_size]
        if matrix is None:
            return x
        block = matrix[: len(x), : len(x)]
        block = block.square() if squared else block
        return (block.T if transposed else block) @ x

    def _levels(self, x: Tensor) -> list[FineLevel]:
        return [level for level in self.fine if level.size <= x.shape[0]]

    def hierarchize(self, x: Tensor, squared: bool = False) -> Tensor:
        """H⁻¹x, optionally with every entry of H⁻¹ squared."""
        parts = [self._dense(self._hierarchizer, x, squared)]
        for level in self._levels(x):
            rows = level.hierarchizer.square() if squared else level.hierarchizer
            # Long fibres are few, and `index_select` is slow on such short rows.
            parts.append(rows @ x.T.gather(1, level.by_position.expand(x.shape[1], -1)).T)
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def dehierarchize(self, x: Tensor) -> Tensor:
        """Hx."""
        values = self._dense(self._dehierarchizer(), x)
        for level in self._levels(x):
            mixed = torch.cat([values, x[level.old : level.size]])
            values = torch.cat([values, level.dehierarchizer @ mixed[level.by_position]])
        return values

    def hierarchize_transposed(self, x: Tensor, squared: bool = False) -> Tensor:
        """H⁻ᵀx, optionally with every entry of H⁻¹ squared."""
        result = self._dense(self._hierarchizer, x, squared, transposed=True)
        for level in self._levels(x):
            rows = level.hierarchizer.square() if squared else level.hierarchizer
            result = torch.nn.functional.pad(result, (0, 0, 0, level.size - level.old))
            result = _add_transposed(result, level, rows, x[level.old : level.size])
        return result

    def dehierarchize_transposed(self, x: Tensor) -> Tensor:
        """Hᵀx."""
        fine_parts = []
        for level in reversed(self._levels(x)):
            old = torch.nn.functional.pad(x[: level.old], (0, 0, 0, level.size - level.old))
            mixed = _add_transposed(old, level, level.dehierarchizer, x[level.old :])
            x = mixed[: level.old]
            fine_parts.append(mixed[level.old :])
        dense = self._dense(self._dehierarchizer(), x, transposed=True)
        return torch.cat([dense, *reversed(fine_parts)]) if fine_parts else dense


def _add_transposed(total: Tensor, level: FineLevel, rows: Stretched, x: Tensor) -> Tensor:
    return total.index_add(0, level.by_position, rows.transpose() @ x)
