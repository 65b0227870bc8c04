"""Index sets: which combinations of refinement levels a sparse grid holds.

A *block* is one such combination m, and its points are the product of the nodes that each level mⱼ
adds. An index set is downward closed: with a block, it holds that block's *parents* m − eⱼ.

`IndexSet` numbers the points of given blocks. The rest of the file chooses blocks: `Simplex` gives
the paper's sets in closed form, and `Frontier` grows any set one block at a time.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._checks import as_float64
from gpsparse.grids.rules import Rule

Integers = NDArray[np.int64]

#: The most points in a design, unless its `size_limit` says otherwise. Fitting takes 0.35 kB each.
SIZE_LIMIT = 20_000_000
# The coordinates of a design may number this many times its limit of points: 8 GB by default.
_COORDINATES_PER_POINT = 50

# A block's cost is a sum of real weights, so it may exceed the level by this share of a weight.
_TOLERANCE = 1e-9
# A design that is known to be too large is still counted exactly, for the error message, while that
# takes no more than this many axes and this many different costs.
_COUNTED_AXES, _COUNTED_COSTS = 256, 2**16

#: A block, as its (axis, level) pairs with level > 0, by increasing axis.
Block = tuple[tuple[int, int], ...]
#: How much a block is wanted. Higher is better, and later entries of the tuple break ties.
Score = Callable[[Block], tuple[float, ...]]


@cache
def hash_weights(width: int) -> Integers:
    """Fixed random multipliers. Their products wrap around, giving 64-bit hashes of rows."""
    return np.random.default_rng(0).integers(-(2**63), 2**63, size=width, dtype=np.int64) | 1


def hash_rows(rows: NDArray[Any]) -> Integers:
    """A linear hash of each row: adding 1 in column j adds `hash_weights(width)[j]`."""
    return np.einsum("ij,j->i", rows, hash_weights(rows.shape[1]), dtype=np.int64)


def ragged_arange(counts: Integers) -> tuple[Integers, Integers]:
    """For groups of these lengths laid end to end, each element's group and its place in that.

    For example, [2, 3] gives [0, 0, 1, 1, 1] and [0, 1, 0, 1, 2].
    """
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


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
        size: The number of rows, N.
        keys: (S,) each block's `hash_rows`, by which `find` looks it up.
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
        """The fibres along one axis, from the blocks that are refined on it.

        Blocks that differ only in this axis's level form a *chain*, which starts at the *base*
        where that level is 0. Each row of the base begins one fibre, which runs through the chain.

        Args:
            blocks, levels, bases: Those blocks, their levels on this axis, and their bases.
            strides: How many rows apart this axis's consecutive nodes are in each of those blocks.
        """
        starts, first, chain = np.unique(bases, return_index=True, return_inverse=True)
        offsets = np.zeros((self.tops[axis] + 1, len(starts)), dtype=np.int64)
        offsets[0] = self.offsets[starts]
        offsets[levels, chain] = self.offsets[blocks]
        tops = np.bincount(chain)
        node_level, node_position = ragged_arange(self.added[axis])

        rows, shapes = [], []
        for top in np.unique(tops):
            chains = np.flatnonzero(tops == top)
            owner, position = ragged_arange(self.block_sizes[starts[chains]])
            stride = strides[first[chains]][owner]
            inner = position % stride
            level_starts = offsets[: top + 1, chains[owner]] + inner
            level_starts += self.added[axis, : top + 1, None] * (position - inner)
            length = self.axis_sizes[axis, top]
            matrix = level_starts[node_level[:length]] + node_position[:length, None] * stride
            rows.append(matrix.ravel())
            shapes.append((int(length), len(owner)))
        return Fibres(axis, torch.from_numpy(np.concatenate(rows)), shapes)

    def tabulate(self, per_node: Sequence[NDArray[Any]]) -> Tensor:
        """From a value for each node of each axis, the values at every point's nodes: (N, d)."""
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
    """`IndexSet.added`. Axes with one rule have equal rows, zero above their highest level."""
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
    points: float,
    dim: int,
    size_limit: float | None = None,
    *,
    exact: bool = True,
    remedy: str | None = None,
) -> None:
    """Refuse a design whose points, or their coordinates, would be too many.

    Args:
        size_limit: The user's argument of that name, or None if their call has none.
        exact: False if `points` is only a lower bound.
        remedy: How the user can ask for fewer points, if not through `max_points`.
    """
    most = most_points(dim, SIZE_LIMIT if size_limit is None else size_limit)
    if points > most:
        size = f"{points:,.0f}" if points < 1e15 else f"{Decimal(points):.3g}"
        remedy = remedy or f"Lower `max_points` to {int(most):,} or less"
        raise ValueError(
            f"A design in {dim:,} dimensions may have at most {int(most):,} points; this one would "
            f"have {'' if exact else 'at least '}{size} points. {remedy}"
            f"{'' if size_limit is None else ', or pass a larger `size_limit`'}."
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
    points = added.astype(np.float64)[levels].prod(1).sum()
    require_size(points, levels.shape[1], size_limit, remedy="Leave out the highest `levels`")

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
    """The blocks m whose *cost*, Σ ωⱼ (mⱼ + pⱼ) over the axes with mⱼ > 0, is at most `level`.

    The `weights` ω and the `penalties` p, after any tuning, are both (d,).
    """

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

        Axes are taken one at a time, keeping the number of points at each cost so far, so integer
        weights need only O(d L²) work. If the number is above `stop_above` and would take long to
        find, the result is a lower bound.
        """
        tops = self.tops()
        exact = bool(tops.max() <= rule.max_level)
        tops = np.minimum(tops, rule.max_level)
        added = rule.counts(int(tops.max())).astype(np.float64)
        sizes, axes = added.cumsum(), np.flatnonzero(tops)
        # Each later axis adds at least its own nodes.
        own_nodes = sizes[tops[axes]] - 1
        still_to_come = own_nodes.sum() - own_nodes.cumsum()
        spent: NDArray[np.float64] = np.zeros(1)
        points: NDArray[np.float64] = np.ones(1)
        for done, axis in enumerate(axes.tolist()):
            costs = np.append(0, self._costs(axis, tops[axis]))
            affordable = costs.searchsorted(self._budget - spent, "right").clip(min=1)
            least = float(points @ sizes[affordable - 1] + still_to_come[done])
            if done == len(axes) - 1:
                return least, exact
            slow = done >= _COUNTED_AXES or affordable.sum() > _COUNTED_COSTS or least > 1e250
            if slow and least > stop_above:
                return least, False
            before, level = ragged_arange(affordable)
            spent, points = spent[before] + costs[level], points[before] * added[level]
            _, first, merged = np.unique(
                (spent / self.weights.min()).round(11), return_index=True, return_inverse=True
            )
            spent, points = spent[first], np.bincount(merged, points).astype(float)
        return 1.0, exact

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
    """The block whose level on one axis differs by `change`."""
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
        # For each block m, the axes j for which m + eⱼ is in the set too.
        self._raised: dict[Block, set[int]] = {}
        # For each block m, the axes j for which m was the last parent of m + eⱼ to join.
        self._admits: dict[Block, list[int]] = {}
        for axes, levels in zip(index_set.refined_axes.tolist(), index_set.refined_levels.tolist()):
            self.add(tuple(pair for pair in zip(axes, levels) if pair[1]))

    @staticmethod
    def parents(block: Block) -> list[Block]:
        """The blocks that are one level lower on one axis."""
        return [_step(block, axis, -1) for axis, _ in block]

    def size_of(self, block: Block) -> int:
        """The number of points in a block."""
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
        """The blocks one level above `block` on these axes that exist and have not joined."""
        levels, raised = dict(block), self._raised[block]
        for axis in axes:
            if axis not in raised and levels.get(axis, 0) < self._rules[axis].max_level:
                yield _step(block, axis, 1)

    def _queues(self, block: Block, ranks: Sequence[int] | None) -> Iterator[Iterator[Block]]:
        """The candidates that `block` admitted, in best-first queues: only heads need scores."""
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
            ranks: (d,) an order of the axes, if there is one such that, from any block, the first
                refinement of an earlier axis always scores higher than that of a later one. It
                spares scoring up to d candidates for each block that joins.
        """
        heap: list[tuple[list[float], Block, Iterator[Block]]] = []

        def offer(queue: Iterator[Block]) -> None:
            if (block := next(queue, None)) is not None:
                # Symmetric problems have ties. Rounding makes them break alike on every platform.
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
