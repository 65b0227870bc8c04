"""Downward-closed sets of refinement levels: their rows, the paper's sets, and greedy growth."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._checks import as_float64
from gpsparse.grids.rules import Rule

Integers = NDArray[np.int64]

#: The most points in a design, unless its `size_limit` says otherwise. Fitting takes 0.6 kB each.
SIZE_LIMIT = 20_000_000
# With `SIZE_LIMIT` points, this many coordinates each take 8 GB.
_COORDINATES_PER_POINT = 50

# Weights are real, so costs are compared with this much slack.
_TOLERANCE = 1e-9
# Counting by cost is no faster than listing once there are this many different costs.
_MAX_DISTINCT_COSTS = 2048

#: The (axis, level) pairs with level > 0, by increasing axis.
Block = tuple[tuple[int, int], ...]
#: Higher is better, and later parts break ties.
Score = Callable[[Block], tuple[float, ...]]


@cache
def hash_weights(width: int) -> Integers:
    """Fixed random multipliers. Their products wrap around, giving 64-bit hashes of rows."""
    return np.random.default_rng(0).integers(-(2**63), 2**63, size=width, dtype=np.int64) | 1


def hash_rows(rows: NDArray[Any]) -> Integers:
    """A linear hash of each row: adding 1 in column j adds `hash_weights(width)[j]`."""
    return np.einsum("ij,j->i", rows, hash_weights(rows.shape[1]), dtype=np.int64)


def ragged_arange(counts: Integers) -> tuple[Integers, Integers]:
    """For runs of the given lengths, each element's run and its position within that run."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


class Fibres(NamedTuple):
    """The rows that differ only along one axis, grouped by length; lone rows are left out.

    `rows` concatenates one (length, count) matrix per entry of `shapes`. Each column of such a
    matrix is a fibre, coarse to fine.
    """

    axis: int
    rows: Tensor
    shapes: list[tuple[int, int]]


class IndexSet:
    """Blocks of points, one per multi-index m: the product of the nodes that each mⱼ adds.

    Blocks occupy consecutive rows in the order of `levels`, the last axis varying fastest.

    Args:
        levels: (S, d) multi-indices.
        rules: The node rule of each axis.

    Attributes:
        tops: (d,) each axis's highest level.
        added, axis_sizes: (d, levels) how many nodes a level adds to an axis, and how many the
            axis then has.
        refined_axes, refined_levels: (S, depth) each block's axes with mⱼ > 0, and those mⱼ.
        block_sizes, offsets: (S,) each block's number of rows, and its first row.
    """

    def __init__(self, levels: NDArray[np.int16], rules: Sequence[Rule]) -> None:
        self.levels, self.rules = levels, tuple(rules)
        self.dim = levels.shape[1]
        self.tops: Integers = levels.max(0).astype(np.int64)
        self.added = _added_nodes(rules, self.tops)
        self.axis_sizes: Integers = np.cumsum(self.added, axis=1)

        # Blocks are sparse in high dimensions, so each is also listed by its refined axes alone.
        blocks, axes = np.nonzero(levels)
        depths = np.bincount(blocks, minlength=len(levels))
        _, slots = ragged_arange(depths)
        self.refined_axes = np.zeros((len(levels), max(depths.max(), 1)), dtype=np.int64)
        self.refined_levels = np.zeros_like(self.refined_axes)
        self.refined_axes[blocks, slots] = axes
        self.refined_levels[blocks, slots] = levels[blocks, axes]

        self.block_sizes: Integers = self.added[self.refined_axes, self.refined_levels].prod(1)
        self.offsets: Integers = np.cumsum(self.block_sizes) - self.block_sizes
        self.size = int(self.block_sizes.sum())
        terms = hash_weights(self.dim)[self.refined_axes] * self.refined_levels
        self.keys: Integers = terms.sum(1)
        self._by_key = np.argsort(self.keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.levels, self.rules)

    def find(self, keys: Integers) -> Integers:
        """The blocks with these hashes; -1 where there is none."""
        position = np.searchsorted(self.keys[self._by_key], keys).clip(max=len(self.keys) - 1)
        blocks = self._by_key[position]
        return np.where(self.keys[blocks] == keys, blocks, -1)

    def per_row(self, per_block: NDArray[Any]) -> NDArray[Any]:
        """One value per block, (S,), repeated for each of its rows: (N,)."""
        return np.repeat(per_block, self.block_sizes)

    def block_sums(self, per_row: NDArray[Any]) -> NDArray[Any]:
        """One value per row, (N,), summed over each block: (S,)."""
        return np.add.reduceat(per_row, self.offsets)

    def parents(self) -> tuple[Integers, Integers, Integers]:
        """Every (block m, axis j, block m − eⱼ) with mⱼ > 0. A missing parent is -1."""
        blocks, slots = np.nonzero(self.refined_levels)
        axes = self.refined_axes[blocks, slots]
        return blocks, axes, self.find(self.keys[blocks] - hash_weights(self.dim)[axes])

    def below(self, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which blocks, (S,), lie strictly below any of the `chosen` ones."""
        blocks, _, parents = self.parents()
        below = np.zeros_like(chosen)
        while len(new := parents[(chosen | below)[blocks] & ~below[parents]]):
            below[new] = True
        return below

    def combination_coefficients(self) -> Integers:
        """b(m) = Σ (−1)^|u| over u ∈ {0, 1}^d with m + u in the set, by differencing each axis."""
        blocks, axes, parents = self.parents()
        coefficients = np.ones(len(self.levels), dtype=np.int64)
        for axis in np.flatnonzero(self.tops):
            along = axes == axis
            coefficients[parents[along]] -= coefficients[blocks[along]]
        return coefficients

    @cached_property
    def fibres(self) -> list[Fibres]:
        """The fibres of every axis that has more than one node."""
        counts = self.added[self.refined_axes, self.refined_levels]
        strides = np.cumprod(counts[:, ::-1], axis=1)[:, ::-1] // counts
        blocks, slots = np.nonzero(self.refined_levels)
        axes, levels = self.refined_axes[blocks, slots], self.refined_levels[blocks, slots]
        steps: Integers = levels * hash_weights(self.dim)[axes]
        bases = self.find(self.keys[blocks] - steps)
        order = np.argsort(axes, kind="stable")
        entries = np.split(order, np.flatnonzero(np.diff(axes[order])) + 1)
        return [
            self._fibres_along(
                int(axes[at[0]]), blocks[at], levels[at], bases[at], strides[blocks[at], slots[at]]
            )
            for at in entries
            if len(at)
        ]

    @torch.inference_mode(False)  # The result is cached, and may later meet autograd.
    def _fibres_along(
        self, axis: int, blocks: Integers, levels: Integers, bases: Integers, strides: Integers
    ) -> Fibres:
        """Chain each block to its base, the block with this axis's level set to 0."""
        starts, first, chain = np.unique(bases, return_index=True, return_inverse=True)
        offsets = np.zeros((self.tops[axis] + 1, len(starts)), dtype=np.int64)
        offsets[0] = self.offsets[starts]
        offsets[levels, chain] = self.offsets[blocks]
        tops = np.bincount(chain)
        node_level, node_position = ragged_arange(self.added[axis])

        rows, shapes = [], []
        for top in np.unique(tops):
            chains = np.flatnonzero(tops == top)
            run, position = ragged_arange(self.block_sizes[starts[chains]])
            stride = strides[first[chains]][run]
            inner = position % stride
            level_starts = offsets[: top + 1, chains[run]] + inner
            level_starts += self.added[axis, : top + 1, None] * (position - inner)
            length = self.axis_sizes[axis, top]
            matrix = level_starts[node_level[:length]] + node_position[:length, None] * stride
            rows.append(matrix.ravel())
            shapes.append((int(length), len(run)))
        return Fibres(axis, torch.from_numpy(np.concatenate(rows)), shapes)

    def tabulate(self, per_node: Sequence[NDArray[Any]]) -> Tensor:
        """Spread one value per node of each axis over the design: (N, d)."""
        table = torch.from_numpy(np.array([values[0] for values in per_node])).repeat(self.size, 1)
        for axis, rows, shapes in self.fibres:
            values = [per_node[axis][:length].repeat(count) for length, count in shapes]
            table[:, axis].index_copy_(0, rows, torch.from_numpy(np.concatenate(values)))
        return table

    @cached_property
    @torch.inference_mode(False)
    def diagram(self) -> list[Tensor]:
        """The set as a decision diagram: one (states, top + 2) table of children per axis.

        A state at axis j stands for a set of suffixes (mⱼ, ..., m_d); entry [s, m] is the state at
        axis j + 1 that remains after choosing mⱼ = m. State 0 is the empty set, the last column
        stands for all levels above the axis's top, and the whole set is state 1 of axis 0.
        Equal sets share a state, so an isotropic design has only L + 2 states per axis.
        """
        levels = self.levels[np.lexsort(self.levels.T[::-1])]
        first_change = np.append(-1, (levels[1:] != levels[:-1]).argmax(1))
        prefixes = np.arange(len(levels))
        states = np.ones(len(levels), dtype=np.int64)
        tables = []
        for axis in reversed(range(self.dim)):
            opens = first_change[prefixes] < axis
            children = np.zeros((opens.sum() + 1, self.tops[axis] + 2), dtype=np.int64)
            children[np.cumsum(opens), levels[prefixes, axis]] = states
            _, distinct, merged = np.unique(
                hash_rows(children[1:]), return_index=True, return_inverse=True
            )
            tables.append(torch.from_numpy(children[np.append(0, distinct + 1)]))
            prefixes, states = prefixes[opens], merged + 1
        return tables[::-1]


def _added_nodes(rules: Sequence[Rule], tops: Integers) -> Integers:
    """Axes that share a rule share a row, which is zero beyond the highest of their tops."""
    added = np.zeros((len(rules), tops.max() + 1), dtype=np.int64)
    for rule in set(rules):
        axes = np.array([other is rule for other in rules])
        counts = rule.counts(int(tops[axes].max()))
        added[axes, : len(counts)] = counts
    return added


def most_points(dim: int, size_limit: float = SIZE_LIMIT) -> float:
    """The most points that a design with this many axes may have."""
    return min(size_limit, _COORDINATES_PER_POINT * size_limit / dim)


def require_size(
    points: float, dim: int, size_limit: float = SIZE_LIMIT, exact: bool = True
) -> None:
    """Refuse a design whose points, or their coordinates, would be too many."""
    if points > most_points(dim, size_limit):
        size = f"{points:,.0f}" if points < 1e15 else f"{points:.3g}"
        raise ValueError(
            f"A design may have at most size_limit={size_limit:,.0f} points and "
            f"{_COORDINATES_PER_POINT} times as many coordinates; this one has "
            f"{'' if exact else 'more than '}{size} points in {dim} dimensions. Lower the level, "
            "raise the penalties or weights, or pass a larger `size_limit`."
        )


def checked_index_set(levels: Any, rule: Rule, size_limit: float) -> IndexSet:
    """An index set from a user's levels, ordered so that every block follows its parents."""
    values = as_float64(levels, "levels").cpu().numpy()
    if values.ndim != 2 or values.size == 0:
        raise ValueError(
            f"`levels` needs shape (S, d), one multi-index per row; got {values.shape}. "
            "For example: [[0, 0], [1, 0], [0, 1]]."
        )
    whole = (values >= 0) & (values == values.round()) & np.isfinite(values)
    if not whole.all():
        row = int((~whole).any(1).argmax())
        raise ValueError(
            f"`levels` needs non-negative integers; got {values[row].tolist()} in row {row}. "
            "Count each axis's refinements from 0."
        )
    added = rule.counts(int(values.max()))
    levels = values.astype(np.int16)
    require_size(added.astype(np.float64)[levels].prod(1).sum(), levels.shape[1], size_limit)

    rules = [rule] * levels.shape[1]
    index_set = IndexSet(levels, rules)
    repeated = index_set.find(index_set.keys) != np.arange(len(levels))
    if repeated.any():
        raise ValueError(
            f"`levels` needs distinct rows; {levels[repeated.argmax()].tolist()} appears more than "
            "once. Remove the copies."
        )
    blocks, axes, parents = index_set.parents()
    if (parents < 0).any():
        at = parents.argmin()
        child = levels[blocks[at]]
        parent = child - (np.arange(len(child)) == axes[at])
        raise ValueError(
            f"`levels` needs a downward-closed set; it has {child.tolist()} but not "
            f"{parent.tolist()}. Add the missing index, or remove the one above it."
        )
    if (parents > blocks).any():
        return IndexSet(levels[np.argsort(levels.sum(1), kind="stable")], rules)
    return index_set


@dataclass(frozen=True)
class Simplex:
    """The index set with `weights` ω and effective `penalties` p, both (d,), at `level` L."""

    level: float
    weights: NDArray[np.float64]
    penalties: NDArray[np.float64]

    @property
    def _budget(self) -> float:
        return self.level + _TOLERANCE * self.weights.min()

    def tops(self) -> NDArray[np.int64]:
        """The highest level on each axis."""
        return np.floor(self._budget / self.weights - self.penalties).clip(0, 1e9).astype(np.int64)

    def _costs(self, axis: int, top: int) -> NDArray[np.float64]:
        """What levels 1, ..., top of an axis cost."""
        return self.weights[axis] * (np.arange(1, top + 1) + self.penalties[axis])

    def count(self, rule: Rule, stop_above: float) -> tuple[float, bool]:
        """The number of points, without listing them, and whether that number is exact.

        Prefixes of equal cost are merged, so integer weights need only O(d L²) work. Where merging
        does not help and the count has passed `stop_above`, the result is a lower bound.
        """
        tops = self.tops()
        exact = bool(tops.max() <= rule.max_level)
        tops = np.minimum(tops, rule.max_level)
        added = rule.counts(int(tops.max())).astype(np.float64)
        spent: NDArray[np.float64] = np.zeros(1)
        points: NDArray[np.float64] = np.ones(1)
        for axis in np.flatnonzero(tops).tolist():
            crowded = len(spent) > _MAX_DISTINCT_COSTS or points.sum() > 1e250
            if crowded and points.sum() > stop_above:
                return float(points.sum()), False
            top = tops[axis]
            spent = (spent[:, None] + np.append(0, self._costs(axis, top))).ravel()
            points = (points[:, None] * added[: top + 1]).ravel()
            fits = spent <= self._budget
            _, first, merged = np.unique(
                (spent[fits] / self.weights.min()).round(11), return_index=True, return_inverse=True
            )
            spent, points = spent[fits][first], np.bincount(merged, points[fits]).astype(float)
        return float(points.sum()), exact

    def levels(self) -> NDArray[np.int16]:
        """Every index, (S, d), cheapest first: a lower level's set is a prefix. Cost O(S d)."""
        tops = self.tops()
        spent = np.zeros(1)
        steps = []
        for axis in np.flatnonzero(tops).tolist():
            extended = spent + self._costs(axis, tops[axis])[:, None]
            step, parents = np.nonzero(extended <= self._budget)
            steps.append((axis, len(spent), parents, step + 1))
            spent = np.concatenate([spent, extended[step, parents]])
        levels = np.zeros((len(spent), len(tops)), dtype=np.int16)
        for axis, start, parents, level in steps:
            rows = slice(start, start + len(parents))
            levels[rows] = levels[parents]
            levels[rows, axis] = level
        return levels[np.argsort((spent / self.weights.min()).round(9), kind="stable")]


def largest_level(
    weights: NDArray[np.float64], penalties: NDArray[np.float64], rule: Rule, max_points: int
) -> float:
    """The real level L of the largest index set with at most `max_points` points."""

    def fits(level: float) -> bool:
        points, exact = Simplex(level, weights, penalties).count(rule, max_points)
        return exact and points <= max_points

    low, high = 0.0, float((weights * (1 + penalties)).min())
    while fits(high):
        low, high = high, 2 * high
    while not math.isclose(low, high, rel_tol=1e-7):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    levels = Simplex(low, weights, penalties).levels()
    return float((np.where(levels > 0, levels + penalties, 0) @ weights).max())


def _step(block: Block, axis: int, change: int) -> Block:
    levels = dict(block)
    levels[axis] = levels.get(axis, 0) + change
    return tuple(sorted(pair for pair in levels.items() if pair[1]))


class Frontier:
    """An index set, with the blocks that could join it next.

    Attributes:
        blocks: The set, in order.
        size: Its number of points.
    """

    def __init__(self, index_set: IndexSet) -> None:
        self._rules, self._dim, self.size = index_set.rules, index_set.dim, 0
        self.blocks: list[Block] = []
        # For each block, the axes along which the next block is present too.
        self._raised: dict[Block, set[int]] = {}
        # And those along which the next block had only been waiting for this one.
        self._admits: dict[Block, list[int]] = {}
        for axes, levels in zip(index_set.refined_axes.tolist(), index_set.refined_levels.tolist()):
            self.add(tuple(pair for pair in zip(axes, levels) if pair[1]))

    @staticmethod
    def parents(block: Block) -> list[Block]:
        return [_step(block, axis, -1) for axis, _ in block]

    def size_of(self, block: Block) -> int:
        return math.prod(self._rules[axis].count(level) for axis, level in block)

    def add(self, block: Block) -> None:
        """Add a block whose parents are all present."""
        self.blocks.append(block)
        self.size += self.size_of(block)
        self._raised[block] = set()
        below = [self._raised[parent] for parent in self.parents(block)]
        for (axis, _), raised in zip(block, below):
            raised.add(axis)
        self._admits[block] = list(set.intersection(*below) if below else range(self._dim))

    def _candidates(self, block: Block, axes: list[int]) -> Iterator[Block]:
        levels, raised = dict(block), self._raised[block]
        for axis in axes:
            if axis not in raised and levels.get(axis, 0) < self._rules[axis].max_level:
                yield _step(block, axis, 1)

    def _queues(self, block: Block, ranks: Sequence[int] | None) -> Iterator[Iterator[Block]]:
        """The candidates that a block admitted, in queues of which only the heads need a score."""
        alone = axes = self._admits[block]
        if ranks is not None:
            alone = [axis for axis, _ in block if axis in axes]
            yield self._candidates(block, sorted({*axes} - {*alone}, key=ranks.__getitem__))
        for candidate in self._candidates(block, alone):
            yield iter([candidate])

    def grow(self, score: Score, max_points: float) -> None:
        """Add the best candidate that fits, again and again. A score of −∞ bars a block."""
        for _ in self.additions(score, max_points):
            pass

    def additions(
        self, score: Score, max_points: float, ranks: Sequence[int] | None = None
    ) -> Iterator[Block]:
        """`grow`, yielding each block once it has joined.

        Args:
            ranks: (d,) if, whatever the block, refining a new axis of lower rank scores higher.
                That spares scoring up to d candidates for each block that joins.
        """
        heap: list[tuple[list[float], Block, Iterator[Block]]] = []

        def offer(queue: Iterator[Block]) -> None:
            if (block := next(queue, None)) is not None:
                # Rounding makes ties, which symmetric problems have, break alike on every platform.
                heapq.heappush(heap, ([-round(part, 6) for part in score(block)], block, queue))

        for block in self.blocks:
            for queue in self._queues(block, ranks):
                offer(queue)
        while heap and heap[0][0][0] < math.inf and self.size < max_points:
            _, block, rest = heapq.heappop(heap)
            if self.size + self.size_of(block) <= max_points:
                self.add(block)
                for queue in (rest, *self._queues(block, ranks)):
                    offer(queue)
                yield block

    def levels(self) -> NDArray[np.int16]:
        """The set as (S, d)."""
        levels = np.zeros((len(self.blocks), self._dim), dtype=np.int16)
        for row, block in enumerate(self.blocks):
            for axis, level in block:
                levels[row, axis] = level
        return levels
