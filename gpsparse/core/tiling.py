"""The torch path's plan, which turns Σᵢ sᵢ ∏ⱼ φⱼ,ᵢⱼ(x) into a few dense matrix products.

Each block's refined axes are cut into a head and a tail of about equal size. The coefficients then
form a sparse matrix between head products and tail products, of which there are about √N each
rather than N, and that matrix is covered with dense tiles. A block with a fine level instead makes
that axis its tail, which is evaluated from the two nodes next to x.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsparse.grids.index_set import IndexSet, Integers, hash_weights, ragged_arange


class Span(NamedTuple):
    """Rows `start:stop` of the product table number `table`."""

    table: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


class Tile(NamedTuple):
    """A dense (outer, inner) matrix of coefficients. The larger side, `inner`, is contracted."""

    outer: Span
    inner: Span


class FineTile(NamedTuple):
    """Coefficients between one fine level's new nodes and the products `factors` lists."""

    axis: int
    level: int
    rows: Tensor
    factors: Tensor


class _Parts:
    """The distinct heads, or tails, of some blocks: one table of products per number of factors."""

    def __init__(
        self, axes: Integers, levels: Integers, tie: Integers, added: Integers, first_row: Integers
    ) -> None:
        keys = (hash_weights(len(first_row))[axes] * levels).sum(1)
        _, first, part = np.unique(keys, return_index=True, return_inverse=True)
        axes, levels = axes[first], levels[first]
        depths, sizes = np.maximum((levels > 0).sum(1), 1), added[axes, levels].prod(1)
        order = np.lexsort((tie[first], sizes, depths))
        tables, starts = np.empty_like(depths), np.empty_like(depths)
        self.factors = []
        for table, depth in enumerate(np.unique(depths)):
            members = order[depths[order] == depth]
            tables[members], starts[members] = table, np.cumsum(sizes[members]) - sizes[members]
            rows = factor_rows(axes[members], levels[members], added, first_row)
            self.factors.append(torch.from_numpy(rows))
        self.tables, self.starts, self.sizes = tables[part], starts[part], sizes[part]


def factor_rows(axes: Integers, levels: Integers, added: Integers, first_row: Integers) -> Integers:
    """For each product in these blocks, the basis rows that it multiplies: (depth, products)."""
    depth = max((levels > 0).sum(1).max(), 1)
    order = np.argsort(levels == 0, axis=1, kind="stable")[:, :depth]
    axes, levels = np.take_along_axis(axes, order, 1), np.take_along_axis(levels, order, 1)
    block, position = ragged_arange(added[axes, levels].prod(1))
    rows = first_row[axes, levels].T[:, block]
    for slot in reversed(range(depth)):
        position, digit = np.divmod(position, added[axes[block, slot], levels[block, slot]])
        rows[slot] += digit
    return np.ascontiguousarray(rows)


def _tile_cost(height: Integers, width: Integers) -> Integers:
    """Per test point, in multiply-adds: the product, its memory traffic, and a call's overhead."""
    return height * width + 40 * np.minimum(height, width) + 8 * np.maximum(height, width) + 4000


def _cover(members: Integers, low: Integers, high: Integers) -> Iterator[Integers]:
    """Group rectangles, with corners (2, count), so that the groups' bounding boxes are cheap."""
    best, best_cost = None, _tile_cost(*(high[:, members].max(1) - low[:, members].min(1)))
    for side in (0, 1):
        order = members[np.argsort(low[side, members], kind="stable")]
        before, after = (
            _tile_cost(
                *(np.maximum.accumulate(high[:, run], 1) - np.minimum.accumulate(low[:, run], 1))
            )
            for run in (order, order[::-1])
        )
        costs = before[:-1] + after[::-1][1:]
        if len(costs) and costs.min() < best_cost:
            best, best_cost = np.split(order, [costs.argmin() + 1]), costs.min()
    if best is None:
        yield members
    else:
        for half in best:
            yield from _cover(half, low, high)


class Tiling:
    """The plan for one index set. Building it costs O(N).

    Args:
        head_tops: (d,) the last level of each axis whose basis is tabulated.
        table_offsets: (d,) where each axis's nodes start in that table, of `width` rows.

    Attributes:
        extra_levels: The (axis, level) of fine levels whose basis must be appended to the table.
        factors: Per product table, (depth, products) rows of the basis table to multiply.
        tiles, fine_tiles: The matrices of coefficients.
        rows, positions: Which rows of the design go where in the concatenated `tiles`.
    """

    def __init__(
        self, index_set: IndexSet, head_tops: Integers, table_offsets: Integers, width: int
    ) -> None:
        axes, levels, added = index_set.refined_axes, index_set.refined_levels, index_set.added
        self._first_row = table_offsets[:, None] + index_set.axis_sizes - added

        fine_levels = np.where(levels > head_tops[axes], levels, 0)
        finest = np.arange(levels.shape[1]) == fine_levels.argmax(1)[:, None]
        others = (fine_levels > 0) & ~finest
        self.extra_levels = sorted(set(zip(axes[others].tolist(), levels[others].tolist())))
        for axis, level in self.extra_levels:
            self._first_row[axis, level] = width
            width += added[axis, level]

        is_fine = fine_levels.any(1)
        self._plan_tiles(index_set, np.flatnonzero(~is_fine))
        self.fine_tiles = list(
            self._plan_fine_tiles(index_set, np.flatnonzero(is_fine), finest[is_fine])
        )
        products = [*self.factors, *(tile.factors for tile in self.fine_tiles)]
        self.width = int(width) + sum(factors.shape[1] for factors in products)

    def _plan_tiles(self, index_set: IndexSet, blocks: Integers) -> None:
        axes, levels = index_set.refined_axes[blocks], index_set.refined_levels[blocks]
        added = index_set.added
        running = np.cumprod(np.column_stack([np.ones_like(blocks), added[axes, levels]]), axis=1)
        cut = np.maximum(running, running[:, -1:] // running).argmin(1)
        in_head = np.arange(levels.shape[1]) < cut[:, None]
        # Sorting by the axes next to the cut makes the pattern a staircase.
        next_to_cut = np.take_along_axis(axes, cut[:, None], 1)[:, 0]
        heads = _Parts(axes, levels * in_head, (axes * in_head).max(1), added, self._first_row)
        tails = _Parts(axes, levels * ~in_head, next_to_cut, added, self._first_row)
        self.factors = heads.factors + tails.factors

        tables = np.stack([heads.tables, tails.tables + len(heads.factors)])
        low = np.stack([heads.starts, tails.starts])
        high = low + np.stack([heads.sizes, tails.sizes])
        pairs = tables[0] * len(self.factors) + tables[1]
        self.tiles, self.buffer_size = [], 0
        corners, strides = np.empty_like(blocks), np.empty_like(low)
        for pair in np.unique(pairs):
            for members in _cover(np.flatnonzero(pairs == pair), low, high):
                start, stop = low[:, members].min(1), high[:, members].max(1)
                head, tail = map(
                    Span, tables[:, members[0]].tolist(), start.tolist(), stop.tolist()
                )
                flipped = head.size > tail.size
                self.tiles.append(Tile(tail, head) if flipped else Tile(head, tail))
                stride = np.array([1, head.size] if flipped else [tail.size, 1])
                strides[:, members] = stride[:, None]
                corners[members] = self.buffer_size + stride @ (low[:, members] - start[:, None])
                self.buffer_size += head.size * tail.size

        block, position = ragged_arange(index_set.block_sizes[blocks])
        self.rows = torch.from_numpy(index_set.offsets[blocks][block] + position)
        in_heads, in_tails = np.divmod(position, tails.sizes[block])
        self.positions = torch.from_numpy(
            corners[block] + in_heads * strides[0][block] + in_tails * strides[1][block]
        )

    def _plan_fine_tiles(
        self, index_set: IndexSet, blocks: Integers, finest: np.ndarray
    ) -> Iterator[FineTile]:
        axes, levels = index_set.refined_axes[blocks], index_set.refined_levels[blocks]
        added = index_set.added
        strides = np.where(finest.cumsum(1) > finest, added[axes, levels], 1).prod(1)
        for axis, level in sorted(set(zip(axes[finest].tolist(), levels[finest].tolist()))):
            members = np.flatnonzero((axes[finest] == axis) & (levels[finest] == level))
            count = added[axis, level]
            block, position = ragged_arange(index_set.block_sizes[blocks[members]] // count)
            stride = strides[members][block]
            inner = position % stride
            first = index_set.offsets[blocks[members]][block] + (position - inner) * count
            rows = first + inner + np.arange(count)[:, None] * stride
            rest = (levels * ~finest)[members]
            factors = factor_rows(axes[members], rest, added, self._first_row)
            yield FineTile(axis, level, torch.from_numpy(rows), torch.from_numpy(factors))
