"""The plan by which compiled code sums Σᵢ sᵢ ∏ⱼ φⱼ,ᵢⱼ(x), at one multiply-add a term.

Each block's highest level is its *tail*, and its other refined axes are its *prefix*, itself a
block of the design. Blocks with the same prefix form a group, whose sum is
Σₚ prefixₚ(x) Σₜ sₚₜ tailₜ(x). Tails are long, so few products are formed, whatever d is. Where the
tail is a large level, its inner sum is *local*: a function of one axis, which is evaluated from its
states at the two nodes next to x.
"""

from typing import NamedTuple

import numpy as np
import torch

from gpsparse.axes.factors import AxisFactors
from gpsparse.axes.pool import Pool
from gpsparse.compiled.mean import GROUP, PANEL, MeanTables
from gpsparse.core.tiling import factor_rows
from gpsparse.grids.index_set import IndexSet, Integers, hash_weights, ragged_arange

# A local sum costs about as much as this many terms.
_LOCAL_NODES = 32
# A dense level's local sums have states at all dense nodes, which must not be many more.
_LOCAL_GROWTH = 4


class _Local(NamedTuple):
    """One level's local sums: their rows of the design, (new nodes, prefixes), and prefixes."""

    axis: int
    level: int
    rows: Integers
    prefix: int
    depth: int


class Terms:
    """The plan for one index set. Building it costs O(N).

    Args:
        head_tops: (d,) the last level of each axis that is held densely.
    """

    def __init__(self, index_set: IndexSet, head_tops: Integers) -> None:
        axes, levels, added = index_set.refined_axes, index_set.refined_levels, index_set.added
        sizes, every_axis = index_set.axis_sizes, np.arange(index_set.dim)
        is_fine = np.arange(added.shape[1]) > head_tops[:, None]
        head_sizes = sizes[every_axis, head_tops][:, None]
        is_local = is_fine | (added >= np.maximum(_LOCAL_NODES, head_sizes / _LOCAL_GROWTH))
        rank = (is_local[axes, levels] * added.shape[1] + levels) * index_set.dim + axes
        in_tail = np.arange(levels.shape[1]) == rank.argmax(1)[:, None]
        tail = axes[in_tail], levels[in_tail]
        parents = index_set.find(index_set.keys - hash_weights(index_set.dim)[tail[0]] * tail[1])
        local = is_local[tail]

        # The table has the levels that are used other than in local sums.
        tabulated = np.zeros(index_set.dim, dtype=np.int64)
        np.maximum.at(tabulated, axes, levels * ~(in_tail & local[:, None]))
        columns = sizes[every_axis, tabulated]
        self._first_row = (np.cumsum(columns) - columns)[:, None] + sizes - added
        self._head_columns = sizes[every_axis, np.minimum(tabulated, head_tops)]
        self._tabulated, self._shared_rows = tabulated, int(columns.sum())

        # Dense blocks are sorted by prefix and local ones by tail, so that each set is one run.
        key = np.where(local, len(levels) + tail[0] * added.shape[1] + tail[1], parents)
        order = np.lexsort((self._first_row[tail], key))
        dense, local = np.split(order, [len(order) - local.sum()])
        distinct, starts = np.unique(parents[dense], return_index=True)
        owners = np.append(distinct, parents[local])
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
        for members in (np.flatnonzero(key[local] == value) for value in np.unique(key[local])):
            blocks, owned = local[members], len(groups) + members
            member, prefix = ragged_arange(counts[owned])
            rows = rows_of(blocks[member], prefix, np.arange(lengths[blocks[0]])[:, None])
            axis, level = (int(part[blocks[0]]) for part in tail)
            self._locals.append(
                _Local(axis, level, rows, first_prefix[owned[0]], depths[owned].max())
            )

    def tables(self, axes: AxisFactors, surpluses: np.ndarray, floor: float) -> MeanTables:
        """What compiled code needs for C functions with these surpluses, (N, C)."""
        pool, outputs = Pool(), surpluses.shape[1]
        stages = axes.stages(pool)
        heads = np.zeros(len(self._tabulated), PANEL)
        heads["axis"], heads["stage"] = np.arange(len(heads)), axes.first_stages
        heads["states"], heads["stride"] = axes.basis_states(pool, self._head_columns)
        heads["row"], heads["columns"] = self._first_row[:, 0], self._head_columns
        others = []

        def add(axis: int, level: int, coefficients: np.ndarray, row: int, *prefixes: int) -> None:
            stage, states = axes.level_states(axis, level, torch.from_numpy(coefficients))
            (offset,) = pool.add(states[None], margin=stages[stage]["order"] + 1)
            others.append((axis, stage, offset, states.shape[1], row, states.shape[1], *prefixes))

        for (axis, level), fine in axes.fine.items():
            if level <= self._tabulated[axis]:
                add(
                    axis, level, np.eye(fine.size - fine.old), self._first_row[axis, level], 0, 0, 0
                )
        row = self._shared_rows
        for axis, level, rows, prefix, depth in self._locals:
            coefficients = surpluses.take(rows, axis=0).reshape(len(rows), -1)
            add(axis, level, coefficients, row, prefix, rows.shape[1], depth)
            row += rows.shape[1] * outputs
        panels = np.append(heads, np.array(others, PANEL))
        panels = panels[np.argsort(panels["stage"], kind="stable")]
        terms = np.ascontiguousarray(surpluses.take(self._rows, axis=0).T)
        plan = self._groups, self._prefixes, self._tails
        return MeanTables(stages, pool.numbers(), panels, *plan, terms, row, floor)
