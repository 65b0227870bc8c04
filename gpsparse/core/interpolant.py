"""Evaluating the interpolant Σᵢ sᵢ ∏ⱼ φⱼ,ᵢⱼ(xⱼ) from its surpluses s.

Term by term, that sum costs N d operations a point. `Interpolant` brings it down to about one
multiply-add a term, by one of two *plans*. A plan depends only on the index set, and is built once.

- `Terms` is the plan for compiled code. It groups the terms that share all factors but one.
- `Tiling` is the plan for torch, which `_TiledSum` follows. It turns the sum into a few dense
  matrix products.

Both work with the ratios φᵢ/φ₀, so that a block's product needs only its *refined* axes, those
above level 0. The result is multiplied by ∏ⱼ φ₀ at the end.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsparse._torch import can_read
from gpsparse.axes.cells import Packer
from gpsparse.axes.factors import AxisFactors, Sites
from gpsparse.compiled.mean import GROUP, PANEL, MeanTables
from gpsparse.core.cholesky import CompiledFunction, GridFactor
from gpsparse.core.sweeps import plan_for
from gpsparse.grids.index_set import IndexSet, Integers, hash_weights, ragged_arange

#: The working memory of one chunk of points, in numbers.
WORKING_NUMBERS = 2**23
# Products are formed for about this many numbers at a time, so that they stay in the cache.
_BLOCK_NUMBERS = 2**21

# A local sum (see `Terms`) costs about as much as this many terms.
_LOCAL_NODES = 32
# A dense level's local sums need states at all of the axis's dense nodes. They are used only if
# those are at most this many times the level's own nodes.
_LOCAL_GROWTH = 4


class Interpolant:
    """C functions, given by their surpluses (N, C), arranged for fast evaluation.

    Evaluation costs about 2 N C flops per point, and much less when most points lie on fine
    levels. The weights K⁻¹y, which are enormous and cancel, never appear. Compiled code serves
    constant surpluses and hyperparameters on the CPU, and torch everything else.

    Attributes:
        compiled: The compiled form, if there is one.
        memory: Working memory per point, in numbers.
    """

    def __init__(self, factor: GridFactor, surpluses: Tensor) -> None:
        self._factor, self._surpluses = factor, surpluses
        self.compiled: CompiledFunction | None = None
        if factor.axes.can_compile and can_read(surpluses) and not surpluses.requires_grad:
            terms = plan_for(Terms, factor.index_set, factor.axes.dense_tops)
            tables = terms.tables(factor.axes, surpluses.numpy(), factor.floor)
            self.compiled = CompiledFunction(factor.layout.inputs, tables, surpluses.shape[1])
            self.memory = (1 + 2 * factor.layout.dim) * surpluses.shape[1] + 1
        else:
            self.memory = self._in_torch.memory

    @cached_property
    def _in_torch(self) -> "_TiledSum":
        return _TiledSum(self._factor, self._surpluses)

    def __call__(self, x: Tensor, sites: Sites | None = None) -> Tensor:
        """The values, (M, C), at points (M, d) in the user's units.

        If the caller has located the points already, passing their `sites` saves doing it again.
        """
        if self.compiled is None:
            return self._in_torch(x, sites)
        if can_read(x):
            return self.compiled.of_tensor(x, self._in_chunks)
        return self._in_chunks(x)

    def _in_chunks(self, x: Tensor) -> Tensor:
        """The torch path, in chunks, since it needs more than the `memory` that was promised."""
        size = max(WORKING_NUMBERS // self._in_torch.memory, 1)
        return torch.cat([self._in_torch(chunk) for chunk in x.split(size)])


class _Local(NamedTuple):
    """What one level adds to the local sums of its axis, which are sorted by falling last level.

    Attributes:
        rows: (new nodes, members) the rows of the design that hold its surpluses.
        members: Which of the axis's local sums it adds to.
        reaching, onward: How many of those reach this level, and how many reach a later one.
        prefix, depth: For those that end here: where their prefixes start, and the most factors
            that any has.
    """

    axis: int
    level: int
    rows: Integers
    members: Integers
    reaching: int
    onward: int
    prefix: int
    depth: int


class Terms:
    """The plan by which compiled code evaluates an interpolant. Building it costs O(N).

    A block's axis of highest level is its *tail*. Its other refined axes are its *prefix*, which is
    itself a block of the design. Blocks with the same prefix form a *group*, whose sum is Σₚ
    prefixₚ(x) Σₜ sₚₜ tailₜ(x). Tails are long, so few products are formed, whatever d is.

    Where the tail is a large level, the inner sum is a *local sum*. It is a function of one axis,
    and is evaluated from its states at the two nodes next to x, at a cost independent of its
    length. All such levels of an axis with one prefix are added up, at the nodes of the last.

    Args:
        dense_tops: (d,) the last level of each axis that is held densely.
    """

    def __init__(self, index_set: IndexSet, dense_tops: Integers) -> None:
        axes, levels, added = index_set.refined_axes, index_set.refined_levels, index_set.added
        sizes, every_axis = index_set.axis_sizes, np.arange(index_set.dim)
        is_fine = np.arange(added.shape[1]) > dense_tops[:, None]
        dense_sizes = sizes[every_axis, dense_tops][:, None]
        is_local = is_fine | (added >= np.maximum(_LOCAL_NODES, dense_sizes / _LOCAL_GROWTH))
        rank = (is_local[axes, levels] * added.shape[1] + levels) * index_set.dim + axes
        in_tail = np.arange(levels.shape[1]) == rank.argmax(1)[:, None]
        tail = axes[in_tail], levels[in_tail]
        parents = index_set.find(index_set.keys - hash_weights(index_set.dim)[tail[0]] * tail[1])
        local = is_local[tail]

        # A level's basis functions are tabulated unless it appears only in local sums.
        tabulated = np.zeros(index_set.dim, dtype=np.int64)
        np.maximum.at(tabulated, axes, levels * ~(in_tail & local[:, None]))
        columns = sizes[every_axis, tabulated]
        self._first_row = (np.cumsum(columns) - columns)[:, None] + sizes - added
        self._dense_columns = sizes[every_axis, np.minimum(tabulated, dense_tops)]
        self._tabulated, self._shared_rows = tabulated, int(columns.sum())

        # Sort the ordinary blocks by prefix, so that those of each group are consecutive.
        dense, local = np.flatnonzero(~local), np.flatnonzero(local)
        dense = dense[np.lexsort((self._first_row[tail][dense], parents[dense]))]
        distinct, starts = np.unique(parents[dense], return_index=True)
        # A chain is the local blocks with one prefix and one tail axis. It has a sum per point.
        chains, chain = np.unique(
            tail[0][local] * len(levels) + parents[local], return_inverse=True
        )
        ends = np.zeros_like(chains)
        np.maximum.at(ends, chain, tail[1][local])
        order = np.lexsort((-ends, chains // len(levels)))
        chain, ends = np.argsort(order)[chain], ends[order]
        chain_axes, chain_prefixes = np.divmod(chains[order], len(levels))
        owners = np.append(distinct, chain_prefixes)
        counts, depths = index_set.block_sizes[owners], (levels[owners] > 0).sum(1)
        prefixes = factor_rows(axes[owners], levels[owners], added, self._first_row)
        self._prefixes = np.ascontiguousarray(prefixes.T, dtype=np.uint32)
        first_prefix = np.cumsum(counts) - counts

        lengths = added[tail]
        strides = np.where(in_tail.cumsum(1) > in_tail, added[axes, levels], 1).prod(1)

        def rows_of(blocks: Integers, prefix: Integers, node: Integers) -> Integers:
            inner = prefix % strides[blocks]
            start = index_set.offsets[blocks] + (prefix - inner) * lengths[blocks]
            return start + inner + node * strides[blocks]

        member, node = ragged_arange(lengths[dense])
        self._tails = (self._first_row[tail][dense][member] + node).astype(np.uint32)
        groups = self._groups = np.zeros(len(distinct), GROUP)
        for name, values in (("prefix", first_prefix), ("count", counts), ("depth", depths)):
            groups[name] = values[: len(groups)]
        groups["length"] = np.add.reduceat(lengths[dense], starts)
        groups["tail"] = np.cumsum(groups["length"]) - groups["length"]
        terms = groups["count"] * groups["length"]
        groups["surplus"] = np.cumsum(terms) - terms
        group, position = ragged_arange(terms)
        prefix, entry = np.divmod(position, groups["length"][group])
        entry += groups["tail"][group]
        self._rows = rows_of(dense[member][entry], prefix, node[entry])

        self._locals = []
        counts, depths, first_prefix = (a[len(groups) :] for a in (counts, depths, first_prefix))
        for axis in np.unique(chain_axes).tolist():
            own, along = chain_axes == axis, tail[0][local] == axis
            first = first_prefix[own][0]
            for level in range(tail[1][local[along]].min(), ends[own].max() + 1):
                here = np.flatnonzero(along & (tail[1][local] == level))
                here = here[np.argsort(chain[here])]
                member, prefix = ragged_arange(counts[chain[here]])
                rows = rows_of(local[here][member], prefix, np.arange(added[axis, level])[:, None])
                members = first_prefix[chain[here]][member] - first + prefix
                count, onward = (int(counts[own & (ends >= m)].sum()) for m in (level, level + 1))
                depth = depths[own & (ends == level)].max(initial=0)
                self._locals.append(
                    _Local(axis, level, rows, members, count, onward, first + onward, depth)
                )

    def tables(self, axes: AxisFactors, surpluses: np.ndarray, floor: float) -> MeanTables:
        """What compiled code needs for C functions with these surpluses, (N, C)."""
        packer, outputs = Packer(), surpluses.shape[1]
        stages = axes.stages(packer)
        dense_panels = np.zeros(len(self._tabulated), PANEL)
        dense_panels["axis"], dense_panels["stage"] = (
            np.arange(len(dense_panels)),
            axes.first_stages,
        )
        dense_panels["states"], dense_panels["stride"] = axes.basis_states(
            packer, self._dense_columns
        )
        dense_panels["row"], dense_panels["columns"] = self._first_row[:, 0], self._dense_columns
        others = []

        def states_of(axis: int, level: int, coefficients: np.ndarray) -> np.ndarray:
            """(functions, n, q + 1)."""
            states = axes.level_states(axis, level, torch.from_numpy(coefficients)).numpy()
            size = stages[axes.stage(axis, level)]["order"] + 1
            return states.T.reshape(states.shape[1], len(states) // size, size)

        def add(axis: int, level: int, states: np.ndarray, row: int, *prefixes: int) -> None:
            count, _, size = states.shape
            (offset,), stride = packer.add_matrices(states.reshape(1, count, -1).mT, margin=size)
            others.append((axis, axes.stage(axis, level), offset, stride, row, count, *prefixes))

        for (axis, level), fine in axes.fine.items():
            if level <= self._tabulated[axis]:
                states = states_of(axis, level, np.eye(fine.size - fine.old))
                add(axis, level, states, self._first_row[axis, level], 0, 0, 0)
        row, carried = self._shared_rows, None
        for axis, level, rows, members, count, onward, prefix, depth in self._locals:
            own = states_of(axis, level, surpluses.take(rows, axis=0).reshape(len(rows), -1))
            if carried is None:
                states = np.zeros((count * outputs, *own.shape[1:]))
            else:
                states = axes.refine_states(axis, level, carried)
            if len(members) == count:
                states += own
            else:
                states[(members[:, None] * outputs + np.arange(outputs)).ravel()] += own
            carried = states[: onward * outputs] if onward else None
            if count > onward:
                add(axis, level, states[onward * outputs :], row, prefix, count - onward, depth)
                row += (count - onward) * outputs
        panels = np.append(dense_panels, np.array(others, PANEL))
        panels = panels[np.argsort(panels["stage"], kind="stable")]
        terms = np.ascontiguousarray(surpluses.take(self._rows, axis=0).T)
        plan = self._groups, self._prefixes, self._tails
        series = axes.series(packer, of_variance=False)
        return MeanTables(stages, packer.numbers(), series, panels, *plan, terms, row, floor)


def factor_rows(axes: Integers, levels: Integers, added: Integers, first_row: Integers) -> Integers:
    """For each point of some blocks, the rows of the basis table to multiply: (depth, points).

    Args:
        axes, levels: (blocks, any) each block's refined axes and their levels.
        added, first_row: (d, levels) how many nodes each level adds, and their first row.
    """
    depth = max((levels > 0).sum(1).max(), 1)
    order = np.argsort(levels == 0, axis=1, kind="stable")[:, :depth]
    axes, levels = np.take_along_axis(axes, order, 1), np.take_along_axis(levels, order, 1)
    block, position = ragged_arange(added[axes, levels].prod(1))
    rows = first_row[axes, levels].T[:, block]
    for slot in reversed(range(depth)):
        position, digit = np.divmod(position, added[axes[block, slot], levels[block, slot]])
        rows[slot] += digit
    return np.ascontiguousarray(rows)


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


class Tiling:
    """The plan by which torch evaluates an interpolant, as matrix products. Building it is O(N).

    Each block's refined axes are cut into a *front* and a *back* with about equally many points.
    The surpluses then form a sparse matrix between front products and back products, of which there
    are about √N each rather than N. That matrix is covered with dense tiles. A block with a fine
    level is cut at that axis instead, whose sum is evaluated from the two nodes next to x.

    Args:
        dense_tops: (d,) the last level of each axis whose basis is in `AxisFactors.table`.
        table_offsets, table_rows: Where each axis starts in that table, (d,), and its length.

    Attributes:
        extra_levels: The (axis, level) of fine levels whose basis must be appended to the table.
        factors: Per product table, (depth, products) rows of the basis table to multiply.
        tiles, fine_tiles: The matrices of coefficients.
        rows, positions: Which rows of the design go where in the concatenated `tiles`.
        memory: Working memory per point, in numbers.
    """

    def __init__(
        self, index_set: IndexSet, dense_tops: Integers, table_offsets: Integers, table_rows: int
    ) -> None:
        axes, levels, added = index_set.refined_axes, index_set.refined_levels, index_set.added
        self._first_row = table_offsets[:, None] + index_set.axis_sizes - added

        fine_levels = np.where(levels > dense_tops[axes], levels, 0)
        finest = np.arange(levels.shape[1]) == fine_levels.argmax(1)[:, None]
        others = (fine_levels > 0) & ~finest
        self.extra_levels = sorted(set(zip(axes[others].tolist(), levels[others].tolist())))
        for axis, level in self.extra_levels:
            self._first_row[axis, level] = table_rows
            table_rows += added[axis, level]

        is_fine = fine_levels.any(1)
        self._plan_tiles(index_set, np.flatnonzero(~is_fine))
        self.fine_tiles = list(
            self._plan_fine_tiles(index_set, np.flatnonzero(is_fine), finest[is_fine])
        )
        products = [*self.factors, *(tile.factors for tile in self.fine_tiles)]
        self.memory = int(table_rows) + sum(factors.shape[1] for factors in products)

    def _plan_tiles(self, index_set: IndexSet, blocks: Integers) -> None:
        axes, levels = index_set.refined_axes[blocks], index_set.refined_levels[blocks]
        added = index_set.added
        running = np.cumprod(np.column_stack([np.ones_like(blocks), added[axes, levels]]), axis=1)
        cut = np.maximum(running, running[:, -1:] // running).argmin(1)
        in_front = np.arange(levels.shape[1]) < cut[:, None]
        # Sorting by the axes next to the cut arranges the matrix's non-zeros as a staircase, which
        # a few tiles can cover.
        next_to_cut = np.take_along_axis(axes, cut[:, None], 1)[:, 0]
        fronts = _Parts(axes, levels * in_front, (axes * in_front).max(1), added, self._first_row)
        backs = _Parts(axes, levels * ~in_front, next_to_cut, added, self._first_row)
        self.factors = fronts.factors + backs.factors

        tables = np.stack([fronts.tables, backs.tables + len(fronts.factors)])
        low = np.stack([fronts.starts, backs.starts])
        high = low + np.stack([fronts.sizes, backs.sizes])
        pairs = tables[0] * len(self.factors) + tables[1]
        self.tiles, self.buffer_size = [], 0
        corners, strides = np.empty_like(blocks), np.empty_like(low)
        for pair in np.unique(pairs):
            for members in _cover(np.flatnonzero(pairs == pair), low, high):
                start, stop = low[:, members].min(1), high[:, members].max(1)
                front, back = map(
                    Span, tables[:, members[0]].tolist(), start.tolist(), stop.tolist()
                )
                flipped = front.size > back.size
                self.tiles.append(Tile(back, front) if flipped else Tile(front, back))
                stride = np.array([1, front.size] if flipped else [back.size, 1])
                strides[:, members] = stride[:, None]
                corners[members] = self.buffer_size + stride @ (low[:, members] - start[:, None])
                self.buffer_size += front.size * back.size

        block, position = ragged_arange(index_set.block_sizes[blocks])
        self.rows = torch.from_numpy(index_set.offsets[blocks][block] + position)
        in_fronts, in_backs = np.divmod(position, backs.sizes[block])
        self.positions = torch.from_numpy(
            corners[block] + in_fronts * strides[0][block] + in_backs * strides[1][block]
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


class _Parts:
    """The distinct fronts, or backs, of some blocks.

    Those with the same number of factors share a product table, in which they are sorted by size
    and then by `tie`.

    Attributes:
        factors: Per product table, the basis rows to multiply, (depth, products).
        tables, starts, sizes: For each block, its part's table, first row and number of rows.
    """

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


def _cover(members: Integers, low: Integers, high: Integers) -> Iterator[Integers]:
    """Group rectangles so that the groups' bounding boxes are cheap tiles.

    `low` and `high`, (2, count), are the rectangles' corners. A group is split in two for as long
    as that lowers `_tile_cost`.
    """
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


def _tile_cost(height: Integers, width: Integers) -> Integers:
    """Per test point, in multiply-adds: the product, its memory traffic, and a call's overhead."""
    return height * width + 40 * np.minimum(height, width) + 8 * np.maximum(height, width) + 4000


class _TiledSum:
    """An `Interpolant` as matrix products, on any device and with derivatives in everything."""

    memory: int

    def __init__(self, factor: GridFactor, surpluses: Tensor) -> None:
        axes = factor.axes
        self._factor = factor
        self._plan = plan_for(
            Tiling, factor.index_set, axes.dense_tops, axes.table_offsets, axes.table_rows
        )
        plan, device = self._plan, surpluses.device
        self._columns = columns = surpluses.shape[1]
        flat = surpluses.squeeze(1)
        buffer = flat.new_zeros(plan.buffer_size, *flat.shape[1:])
        buffer.index_copy_(0, plan.positions.to(device), flat.index_select(0, plan.rows.to(device)))
        parts = buffer.split([outer.size * inner.size for outer, inner in plan.tiles])
        self._matrices = [
            part.view(outer.size, inner.size, columns).mT.reshape(-1, inner.size)
            for part, (outer, inner) in zip(parts, plan.tiles)
        ]
        self._states = [
            factor.axes.fine[axis, level].states(flat[rows].flatten(1))
            for axis, level, rows, _ in plan.fine_tiles
        ]
        outer_sizes = [tile.outer.size for tile in plan.tiles]
        outer_sizes += [tile.factors.shape[1] for tile in plan.fine_tiles]
        #: Working memory per point, in numbers.
        self.memory = plan.memory + 2 * max(outer_sizes) * columns
        self._block = max(_BLOCK_NUMBERS // plan.memory, 64)

    def __call__(self, x: Tensor, sites: Sites | None = None) -> Tensor:
        axes, plan = self._factor.axes, self._plan
        sites = axes.locate(x) if sites is None else sites
        table, first = self._factor.basis_ratios(sites)
        if plan.extra_levels:
            extra = [
                axes.fine[key].basis(sites.fine[key]) / first[key[0]] for key in plan.extra_levels
            ]
            table = torch.cat([table, *extra])
        count = table.shape[1]

        blocks = table.split(self._block, dim=1)
        terms = [torch.cat([self._contract(block.contiguous()) for block in blocks], dim=1)]
        for (axis, level, _, factors), states in zip(plan.fine_tiles, self._states):
            partial = axes.fine[axis, level].interpolate(sites.fine[axis, level], states)
            weights = _multiply_rows(table, factors).T[..., None]
            term = (partial.view(count, weights.shape[1], self._columns) * weights).sum(1)
            terms.append(term.T / first[axis])
        return (torch.stack(terms).sum(0) * first.prod(0)).T

    def _contract(self, table: Tensor) -> Tensor:
        """The sum over the dense tiles, (C, M)."""
        products = [_multiply_rows(table, factors) for factors in self._plan.factors]
        terms = []
        for (outer, inner), matrix in zip(self._plan.tiles, self._matrices):
            partial = matrix @ products[inner.table][inner.start : inner.stop]
            weights = products[outer.table][outer.start : outer.stop, None]
            terms.append((partial.view(outer.size, self._columns, -1) * weights).sum(0))
        return torch.stack(terms).sum(0)


def _multiply_rows(table: Tensor, factors: Tensor) -> Tensor:
    """The products of the table's rows `factors`, (depth, products): (products, M)."""
    first, *others = factors.to(table.device)
    product = table.index_select(0, first)
    for rows in others:
        product *= table.index_select(0, rows)
    return product
