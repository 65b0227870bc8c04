"""Growing a downward-closed set one block at a time."""

import heapq
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from gpsparse.grids.index_set import IndexSet

#: The (axis, level) pairs with level > 0, by increasing axis.
Block = tuple[tuple[int, int], ...]


def _step(block: Block, axis: int, change: int) -> Block:
    levels = dict(block)
    levels[axis] = levels.get(axis, 0) + change
    return tuple(sorted(pair for pair in levels.items() if pair[1]))


class Frontier:
    """An index set, with the blocks that could join it next.

    Attributes:
        blocks: The set, in order.
    """

    def __init__(self, index_set: IndexSet) -> None:
        self._rules, self._dim, self._size = index_set.rules, index_set.dim, 0
        self.blocks: list[Block] = []
        # For each block, the axes along which the next block is present too.
        self._raised: dict[Block, set[int]] = {}
        self._candidates: dict[Block, None] = {}
        for axes, levels in zip(index_set.refined_axes.tolist(), index_set.refined_levels.tolist()):
            self._add(tuple(pair for pair in zip(axes, levels) if pair[1]))

    @staticmethod
    def parents(block: Block) -> list[Block]:
        return [_step(block, axis, -1) for axis, _ in block]

    def size_of(self, block: Block) -> int:
        return math.prod(self._rules[axis].count(level) for axis, level in block)

    def _add(self, block: Block) -> list[Block]:
        """Add a block, and give the candidates that this admits."""
        self.blocks.append(block)
        self._size += self.size_of(block)
        self._raised[block] = set()
        self._candidates.pop(block, None)
        for (axis, _), parent in zip(block, self.parents(block)):
            self._raised[parent].add(axis)
        admitted = list(self._admitted_by(block))
        self._candidates.update(dict.fromkeys(admitted))
        return admitted

    def _admitted_by(self, block: Block) -> Iterator[Block]:
        below = [self._raised[parent] for parent in self.parents(block)]
        for axis in sorted(set.intersection(*below)) if below else range(self._dim):
            if dict(block).get(axis, 0) < self._rules[axis].max_level:
                yield _step(block, axis, 1)

    def grow(self, score: Callable[[Block], tuple[float, ...]], max_points: int) -> None:
        """Add the best candidate that fits, again and again. A score of −∞ bars a block."""

        def entry(block: Block) -> tuple[list[float], Block]:
            # Rounding makes ties, which symmetric problems have, break alike on every platform.
            return [-round(part, 6) for part in score(block)], block

        heap = sorted(map(entry, self._candidates))
        while heap and heap[0][0][0] < math.inf and self._size < max_points:
            _, block = heapq.heappop(heap)
            if self._size + self.size_of(block) <= max_points:
                for admitted in self._add(block):
                    heapq.heappush(heap, entry(admitted))

    def levels(self) -> NDArray[np.int16]:
        """The set as (S, d)."""
        levels = np.zeros((len(self.blocks), self._dim), dtype=np.int16)
        for row, block in enumerate(self.blocks):
            for axis, level in block:
                levels[row, axis] = level
        return levels
