"""The noise-free posterior variance, Σ over m ∉ I of ∏ⱼ Δⱼ(mⱼ), and its gradient.

Δⱼ(m) is the variance that level m removes along axis j, and I is the index set. For `LANES` points
at a time, `_increments` evaluates one axis's Δⱼ, as `AxisFactors.variance_increments` does.
`recurse` folds them into the sum over one layer of the index set's decision diagram, as
`core.sweeps.excluded_sum` does. For the gradient, `descend` walks the diagram the other way.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsparse.compiled.cells import (
    CELL,
    FAR,
    FAR_COV,
    OWN_COV,
    ROW,
    SIDE,
    SLOPES,
    WEIGHTS,
    WORK_ROWS,
    Floats,
    Integers,
    Matrices,
    Scratch,
    combine,
    correlate,
    dot,
    interpolate,
    locate,
    read_axis,
    write_lanes,
)
from gpsparse.compiled.lanes import (
    LANES,
    Lanes,
    at_least,
    at_most,
    fma,
    full,
    helper,
    kernel,
    load,
    new_table,
    store,
)

Diagram = NDArray[np.uint32]

# A block holds as many points as keep one layer of the diagram's sums to this many rows: 128 kB.
_BLOCK_ROWS = 512

AXIS = np.dtype(
    [
        ("stage", "i8"),  # The stage of the dense levels. Those of the fine levels follow it.
        ("dense_top", "i8"),  # The last dense level.
        ("top", "i8"),  # The last level.
        ("states", "i8"),  # The offset of the dense basis functions' states, for `interpolate`.
        ("stride", "i8"),  # The length of their rows.
        ("pivots", "i8"),  # The offset of D, for the dense nodes.
        ("children", "i8"),  # Where its (count, top + 2) table of the diagram starts.
        ("count", "i8"),  # The number of the diagram's vertices at this axis.
        ("sums", "i8"),  # The sum of `count` over all earlier axes.
    ]
)


class VarianceTables(NamedTuple):
    """All that `variances` reads.

    Attributes:
        stages, numbers: The `STAGE` records, and the flat array that they point into.
        axes: (d,) `AXIS` records.
        covariances: (stages, 2) the offset and number of a stage's (2q, 2q) matrices. Each is the
            covariance of z₁..z_q at the two ends of a cell. If there are fewer matrices than cells,
            the middle one stands for all the interior cells.
        axis_sizes: (d, levels) the number of nodes up to each level.
        children: The decision diagram, flattened.
        most_nodes, most_vertices: The size of the largest dense stage, and the largest `count`.
    """

    stages: NDArray[Any]
    numbers: Floats
    axes: NDArray[Any]
    covariances: Integers
    axis_sizes: Integers
    children: Diagram
    most_nodes: int
    most_vertices: int


class _Memory(NamedTuple):
    """One thread's tables. `sums` has two layers of the diagram for each `LANES` points."""

    basis: Floats
    increments: Floats
    slopes: Floats
    sums: Floats


@kernel
def variances(x: Floats, box: Floats, values: Floats, gradients: Floats, *parts: Any) -> None:
    """Fill `values`, (M, 1), and `gradients`, (M, 1, d) or (M, 1, 0), for points (M, d).

    `box`, (2, d), holds the centres and widths, and `parts` are the `VarianceTables`. Any further
    columns of `values`, Σⱼ (topⱼ + 2) of them, receive each axis's Δⱼ in turn.
    """
    tables, dim = VarianceTables(*parts), gradients.shape[2]
    levels, most = tables.axis_sizes.shape[1] + 1, tables.most_vertices
    # The gradient needs every axis's increments again, and the slope of every vertex's sum.
    batches = 1 if dim else min(len(x) // LANES, _BLOCK_ROWS // most) + 1
    memory = _Memory(
        new_table(2 * tables.most_nodes, (LANES,)),
        new_table(2 * levels * max(dim, 1), (LANES,)),
        new_table(tables.axes[dim - 1].sums + most if dim else 0, (LANES,)),
        new_table(2 * most * batches, (LANES,)),
    )
    scratch = Scratch(new_table(WORK_ROWS, (LANES,)), np.empty(LANES, np.int64))
    for first in range(0, len(x), batches * LANES):
        rows = slice(first, first + batches * LANES)
        _sum_block(tables, x[rows], box, values[rows], dim > 0, memory, scratch)
        if dim:
            _differentiate(tables, box, gradients[rows], memory)


@helper
def _sum_block(
    tables: VarianceTables,
    x: Floats,
    box: Floats,
    values: Floats,
    with_slopes: bool,
    memory: _Memory,
    scratch: Scratch,
) -> None:
    """`variances` for one block of points. Axis by axis, so that its tables stay in the cache."""
    most, levels, column = tables.most_vertices, tables.axis_sizes.shape[1] + 1, values.shape[1]
    for j in range(x.shape[1] - 1, -1, -1):
        axis = tables.axes[j]
        start, size = 2 * levels * j * with_slopes, axis.top + 2
        own = memory.increments[start : start + size * (1 + with_slopes)]
        column -= size
        for first in range(0, len(x), LANES):
            pair = memory.sums[2 * most * (first // LANES) :]
            sums, later = pair[most * (j % 2) :], pair[most * (1 - j % 2) :]
            if j == x.shape[1] - 1:
                store(later, 0, 1.0)
                store(later, 1, 0.0)
            point = (read_axis(x, first, j, scratch.work) - box[0, j]) / box[1, j]
            _increments(tables, j, point, memory.basis, own, scratch)
            for level in range(size if column > 0 else 0):
                write_lanes(own, level, values[first:, column + level])
            recurse(axis, tables.children, own, later, sums)
            if with_slopes:
                recurse(axis, tables.children, own[size:], later, memory.slopes[axis.sums :])
            if j == 0:
                write_lanes(sums, 1, values[first:, 0])


@helper
def _differentiate(tables: VarianceTables, box: Floats, gradients: Floats, memory: _Memory) -> None:
    """Fill the `gradients` of the `LANES` points that were summed last."""
    most, levels = tables.most_vertices, tables.axis_sizes.shape[1] + 1
    for j in range(len(tables.axes)):
        increments = memory.increments[2 * levels * j :]
        slope = descend(
            tables.axes[j], j, tables.children, increments, memory.slopes, memory.sums[: 2 * most]
        )
        store(memory.basis, 0, slope / box[1, j])
        write_lanes(memory.basis, 0, gradients[:, 0, j])


@helper
def _increments(
    tables: VarianceTables, j: int, point: Any, basis: Floats, out: Floats, scratch: Scratch
) -> None:
    """Fill the top + 2 rows of `out` with Δⱼ, and any further rows with its slopes."""
    axis, numbers = tables.axes[j], tables.numbers
    slope, size = len(out) - axis.top - 2, tables.stages[axis.stage].size
    if size == 1:
        work = scratch.work
        value = correlate(tables.stages[axis.stage], numbers, point, np.bool_(True), work)
        store(out, 0, value * value)
        store(out, 1, (value + 1.0) * load(work, OWN_COV))
        for level in range(slope):
            store(out, 2 + level, value * load(work, ROW) * (2.0 - 4 * level))
        return
    for level in range(axis.dense_top, axis.top + 1):
        index = axis.stage + level - axis.dense_top
        stage = tables.stages[index]
        locate(stage, numbers, point, slope > 0, scratch)
        if level == axis.dense_top:
            for i in range(1 + (slope > 0)):
                rows = basis[i * size : (i + 1) * size]
                interpolate(stage, numbers, axis.states, axis.stride, i * SLOPES, rows, scratch)
        _remainder(tables, index, out, level + 1, slope, scratch)
    for i in range(1 + (slope > 0)):
        # A short axis may have been factorised in a batch with more nodes than it has. What those
        # nodes would explain belongs to the variance that is left.
        node, first = 0, i * slope
        for level in range(axis.dense_top + 2):
            is_dense = level <= axis.dense_top
            total = full(0.0, out) if is_dense else load(out, first + level)
            end = tables.axis_sizes[j, level] if is_dense else size
            for k in range(node, end):
                weighted = load(basis, k) * ((1 + i) * numbers[axis.pivots + k])
                total = fma(weighted, load(basis, i * size + k), total)
            store(out, first + level, total)
            node = end
        for row in range(first + axis.dense_top + 1, first + axis.top + 1):
            store(out, row, load(out, row) - load(out, row + 1))


@helper
def _remainder(
    tables: VarianceTables, index: int, out: Floats, row: int, slope: int, scratch: Scratch
) -> None:
    """out[row] = the variance at the points last located, given the nodes of stage `index`.

    Unless `slope` is zero, out[row + slope] = its derivative. This mirrors `Cells.variance`.
    """
    stage, work = tables.stages[index], scratch.work
    order, blocks = stage.order, tables.covariances[index, 1]
    # z₀ = f is known at the nodes and adds no variance, so its weights are dropped and the others
    # are moved up in their place.
    for shift in range(0, SLOPES + (slope > 0), SLOPES):
        for k in range(2 * order):
            store(work, WEIGHTS + shift + k, load(work, WEIGHTS + shift + k + 1 + (k >= order)))
    bridge = load(work, OWN_COV) - dot(work, FAR_COV, FAR, order + 1, 1)
    last = load(work, ROW + order)
    bridge_slope = full(0.0, out)
    if slope:
        explained = dot(work, SLOPES + FAR_COV, FAR, order + 1, 1)
        bridge_slope = fma(explained, -2.0, last * last * load(work, SIDE))

    cell = load(work, CELL)
    skipped = at_most(at_least(cell - float(blocks // 2), 0.0), stage.size + 1.0 - blocks)
    store(work, CELL, cell - skipped)
    matrices = Matrices(tables.covariances[index, 0], 4 * order * order, 2 * order, blocks)
    combine(
        tables.numbers, matrices, WEIGHTS, 2 * order, work[FAR_COV : FAR_COV + 2 * order], scratch
    )
    store(out, row, fma(bridge, stage.intensity, dot(work, WEIGHTS, FAR_COV, 2 * order, 1)))
    if slope:
        through_states = dot(work, SLOPES + WEIGHTS, FAR_COV, 2 * order, 1) * 2.0
        store(out, row + slope, fma(bridge_slope, stage.intensity, through_states))


@helper
def recurse(axis: Any, children: Diagram, increments: Floats, later: Floats, sums: Floats) -> None:
    """For each vertex v of an axis, sums[v] = Σₘ Δ(m) later[child of v at level m]."""
    for vertex in range(axis.count):
        own, total = children[axis.children + vertex * (axis.top + 2) :], full(0.0, sums)
        for level in range(axis.top + 2):
            total = fma(load(increments, level), load(later, own[level]), total)
        store(sums, vertex, total)


@helper
def descend(
    axis: Any, j: int, children: Diagram, increments: Floats, slopes: Floats, pair: Floats
) -> Lanes:
    """The sum's slope along axis j, by the transpose of `recurse`. Call it for j = 0, 1, ...

    Args:
        slopes: For the vertices of all axes, `recurse` of the increments' slopes.
        pair: Its two halves take turns to hold the weight with which each vertex is reached.
    """
    most, total = len(pair) // 2, full(0.0, pair)
    reached, onward = pair[most * (j % 2) :], pair[most * (1 - j % 2) :]
    for vertex in range(most):
        store(onward, vertex, 0.0)
    for vertex in range(axis.count):
        weight = load(reached, vertex) if j else full(1.0 if vertex == 1 else 0.0, pair)
        total = fma(weight, load(slopes, axis.sums + vertex), total)
        own = children[axis.children + vertex * (axis.top + 2) :]
        for level in range(axis.top + 2):
            store(
                onward, own[level], fma(load(increments, level), weight, load(onward, own[level]))
            )
    return total
