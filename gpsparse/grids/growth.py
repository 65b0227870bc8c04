"""Growing a downward-closed set one block at a time."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from gpsparse.grids.index_set import IndexSet

#: The (axis, level) pairs with level > 0, by increasing axis.
Block = tuple[tuple[int, int], ...]
#: Higher is better, and later parts break ties.
Score = Callable[[Block], tuple[float, ...]]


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
