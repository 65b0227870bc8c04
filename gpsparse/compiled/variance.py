"""The noise-free posterior variance, Σ over m ∉ I of ∏ⱼ Δⱼ(mⱼ), and its gradient.

Δⱼ(m) is the variance that level m removes along axis j, and I is the index set. For `LANES` points
at a time, `_increments` evaluates one axis's Δⱼ, as `AxisFactors.variance_increments` does.
`_recurse` folds them into the sum over one layer of the index set's decision diagram, as
`core.sweeps.excluded_sum` does. For the gradient, `_descend` walks the diagram the other way.

`covariances`, at the end, is the same sum for the covariance of x with K fixed points, the
*anchors*. It takes one x at a time, and its lanes hold anchors.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsparse.compiled.cells import (
    CELL,
    DISTANCE,
    FAR,
    FAR_COV,
    FORGETTING_DISTANCE,
    NEAR,
    OWN_COV,
    REFLECTED,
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
    multiply,
    power_series,
    read_axis,
    write_lanes,
)
from gpsparse.compiled.lanes import (
    LANES,
    SEGMENT,
    Lanes,
    at_least,
    at_most,
    decay,
    fma,
    full,
    helper,
    if_less,
    kernel,
    largest,
    load,
    magnitude,
    new_table,
    store,
)

Diagram = NDArray[np.uint32]

# A block holds as many points as keep their `sums` and `columns` to this many rows: 256 kB.
_BLOCK_ROWS = 1024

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
        series: (d,) the `SERIES` of each axis's Δⱼ, with no terms if it has none.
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
    series: NDArray[Any]
    covariances: Integers
    axis_sizes: Integers
    children: Diagram
    most_nodes: int
    most_vertices: int


class _Memory(NamedTuple):
    """One thread's tables.

    For each `LANES` points, `sums` has two layers of the diagram, and
    `columns` the cache of `read_axis`.
    """

    basis: Floats
    increments: Floats
    slopes: Floats
    sums: Floats
    columns: Floats


@kernel
def variances(x: Floats, box: Floats, values: Floats, gradients: Floats, *parts: Any) -> None:
    """Fill `values`, (M, 1), and `gradients`, (M, 1, d) or (M, 1, 0), for points (M, d).

    `box`, (2, d), holds the centres and widths, and `parts` are the `VarianceTables`. Any further
    columns of `values`, Σⱼ (topⱼ + 2) of them, receive each axis's Δⱼ in turn.
    """
    tables, dim = VarianceTables(*parts), gradients.shape[2]
    levels, most = tables.axis_sizes.shape[1] + 1, tables.most_vertices
    # The gradient needs every axis's increments again, and the slope of every vertex's sum.
    batches = 1 if dim else min(len(x) // LANES, _BLOCK_ROWS // (2 * most + SEGMENT)) + 1
    memory = _Memory(
        new_table(2 * tables.most_nodes, (LANES,)),
        new_table(2 * levels * max(dim, 1), (LANES,)),
        new_table(tables.axes[dim - 1].sums + most if dim else 0, (LANES,)),
        new_table(2 * most * batches, (LANES,)),
        new_table(SEGMENT * batches, (LANES,)),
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
        fresh = (j + 1) % SEGMENT == 0 or j == x.shape[1] - 1
        stage, series = tables.stages[axis.stage], tables.series[j]
        has_series, summed = series.terms > 0 and not with_slopes, memory.basis[: series.columns]
        for first in range(0, len(x), LANES):
            pair = memory.sums[2 * most * (first // LANES) :]
            sums, later = pair[most * (j % 2) :], pair[most * (1 - j % 2) :]
            if j == x.shape[1] - 1:
                store(later, 0, 1.0)
                store(later, 1, 0.0)
            cached = memory.columns[SEGMENT * (first // LANES) :][:SEGMENT]
            point = (read_axis(x, first, j, fresh, cached, scratch) - box[0, j]) / box[1, j]
            if has_series and power_series(stage, tables.numbers, series, point, summed, scratch):
                # The series has the levels of the longest axis in the batch. See `_by_level`.
                for level in range(size):
                    store(own, level, load(summed, level))
                for level in range(size, len(summed)):
                    store(own, size - 1, load(own, size - 1) + load(summed, level))
            else:
                _increments(tables, j, point, memory.basis, own, scratch)
            for level in range(size if column > 0 else 0):
                write_lanes(own, level, values[first:, column + level])
            _recurse(axis, tables.children, own, later, sums)
            if with_slopes:
                _recurse(axis, tables.children, own[size:], later, memory.slopes[axis.sums :])
            if j == 0:
                write_lanes(sums, 1, values[first:, 0])


@helper
def _differentiate(tables: VarianceTables, box: Floats, gradients: Floats, memory: _Memory) -> None:
    """Fill the `gradients` of the `LANES` points that were summed last."""
    most, levels = tables.most_vertices, tables.axis_sizes.shape[1] + 1
    for j in range(len(tables.axes)):
        increments = memory.increments[2 * levels * j :]
        slope = _descend(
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
        _by_level(tables, j, basis, basis[i * size :], 1.0 + i, out[i * slope :])


@helper
def _by_level(
    tables: VarianceTables, j: int, left: Floats, right: Floats, factor: float, out: Floats
) -> None:
    """Complete the increments in `out`, whose rows after the dense levels' hold what is left.

    A dense level's is Σ factor Dₖ left[k] right[k] over its nodes, and a fine level's is the
    difference between what is left before and after it.
    """
    axis, node = tables.axes[j], 0
    for level in range(axis.dense_top + 2):
        # A short axis may have been factorised in a batch with more nodes than it has. What those
        # nodes would explain belongs to the variance that is left.
        is_dense = level <= axis.dense_top
        total = full(0.0, out) if is_dense else load(out, level)
        end = tables.axis_sizes[j, level] if is_dense else tables.stages[axis.stage].size
        for k in range(node, end):
            weighted = load(right, k) * (factor * tables.numbers[axis.pivots + k])
            total = fma(weighted, load(left, k), total)
        store(out, level, total)
        node = end
    for row in range(axis.dense_top + 1, axis.top + 1):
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
def _recurse(axis: Any, children: Diagram, increments: Floats, later: Floats, sums: Floats) -> None:
    """For each vertex v of an axis, sums[v] = Σₘ Δ(m) later[child of v at level m]."""
    for vertex in range(axis.count):
        own, total = children[axis.children + vertex * (axis.top + 2) :], full(0.0, sums)
        for level in range(axis.top + 2):
            total = fma(load(increments, level), load(later, own[level]), total)
        store(sums, vertex, total)


@helper
def _descend(
    axis: Any, j: int, children: Diagram, increments: Floats, slopes: Floats, pair: Floats
) -> Lanes:
    """The sum's slope along axis j, by the transpose of `_recurse`. Call it for j = 0, 1, ...

    Args:
        slopes: For the vertices of all axes, `_recurse` of the increments' slopes.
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


class CovarianceTables(NamedTuple):
    """All that `covariances` reads.

    Attributes:
        anchors: (batches, rows, LANES), a table for each `LANES` of the K anchors.
        starts: (stages, 2) where each stage's `Cells.anchor_rows` start in those tables, and where
            its basis functions do if it is dense.
    """

    anchors: Floats
    starts: Integers
    variance: VarianceTables


# The rows with which a stage's part of the anchors' table begins. See `Cells.anchor_rows`.
_POSITION, _ANCHOR_CELL, _DIRECTION, _ANCHOR_DISTANCE, _VECTORS = range(5)


@kernel
def covariances(
    x: Floats,
    box: Floats,
    values: Floats,
    gradients: Floats,
    anchors: Floats,
    starts: Integers,
    *parts: Any,
) -> None:
    """Fill `values`, (M, K), and `gradients`, (M, K, d) or (M, K, 0), for points (M, d).

    The last arguments are the `CovarianceTables`, flattened.
    """
    tables, dim, batches = VarianceTables(*parts), gradients.shape[2], len(anchors)
    levels, most = tables.axis_sizes.shape[1] + 1, tables.most_vertices
    memory = _Memory(
        np.empty(2 * tables.most_nodes),
        new_table(2 * levels * max(dim, 1) * batches, (LANES,)),
        new_table((tables.axes[dim - 1].sums + most) * batches if dim else 0, (LANES,)),
        new_table(2 * most * batches, (LANES,)),
        np.empty(0),
    )
    scratch = Scratch(np.empty(WORK_ROWS), np.empty(1, np.int64))
    for i in range(len(x)):
        _sum_pairs(tables, x[i], box, values[i], gradients[i], anchors, starts, memory, scratch)


@helper
def _sum_pairs(
    tables: VarianceTables,
    x: Floats,
    box: Floats,
    values: Floats,
    gradients: Floats,
    anchors: Floats,
    starts: Integers,
    memory: _Memory,
    scratch: Scratch,
) -> None:
    """`covariances` for one point. Each batch of anchors has an equal part of the `memory`."""
    most, levels, numbers = tables.most_vertices, tables.axis_sizes.shape[1] + 1, tables.numbers
    batches, dim, work = len(anchors), gradients.shape[1], scratch.work
    increment_rows, slope_rows = len(memory.increments) // batches, len(memory.slopes) // batches
    for j in range(len(x) - 1, -1, -1):
        axis, point = tables.axes[j], (x[j] - box[0, j]) / box[1, j]
        nodes, size, own = tables.stages[axis.stage].size, axis.top + 2, 2 * levels * j * (dim > 0)
        for level in range(axis.dense_top, axis.top + 1):
            index = axis.stage + level - axis.dense_top
            stage = tables.stages[index]
            locate(stage, numbers, point, dim > 0, scratch)
            for i in range(1 + (dim > 0)):
                shift = i * SLOPES
                if level == axis.dense_top:
                    basis = memory.basis[i * nodes : (i + 1) * nodes]
                    interpolate(stage, numbers, axis.states, axis.stride, shift, basis, scratch)
                multiply(numbers, stage.reflection, stage.order + 1, work, NEAR + shift, REFLECTED)
                for b in range(batches):
                    rest = _pair_remainder(
                        stage, point, anchors[b, starts[index, 0] :], shift, work
                    )
                    store(memory.increments, b * increment_rows + own + i * size + level + 1, rest)
        for b in range(batches):
            pair, basis_at_anchors = (
                memory.sums[2 * most * b :],
                anchors[b, starts[axis.stage, 1] :],
            )
            sums, later = pair[most * (j % 2) :], pair[most * (1 - j % 2) :]
            if j == len(x) - 1:
                store(later, 0, 1.0)
                store(later, 1, 0.0)
            for i in range(1 + (dim > 0)):
                increments = memory.increments[b * increment_rows + own + i * size :]
                _by_level(tables, j, basis_at_anchors, memory.basis[i * nodes :], 1.0, increments)
                out = memory.slopes[b * slope_rows + axis.sums :] if i else sums
                _recurse(axis, tables.children, increments, later, out)
    for b in range(batches):
        pair, slopes = memory.sums[2 * most * b :][: 2 * most], memory.slopes[b * slope_rows :]
        write_lanes(pair, 1, values[b * LANES :])
        for j in range(dim):
            increments = memory.increments[b * increment_rows + 2 * levels * j :]
            slope = _descend(tables.axes[j], j, tables.children, increments, slopes, pair)
            store(increments, 0, slope / box[1, j])
            write_lanes(increments, 0, gradients[b * LANES :, j])


@helper
def _pair_remainder(stage: Any, point: float, anchors: Floats, shift: int, work: Floats) -> Lanes:
    """The covariance of the point last located with each anchor, given a stage's nodes.

    With `shift`, its slope. REFLECTED must hold the reflection of NEAR. This mirrors
    `MarkovAxes.covariance`, and `Cells.bridge_covariance` for the anchors in the point's cell.
    """
    order, size, cell, total = stage.order, stage.order + 1, work[CELL], full(0.0, anchors)
    for k in range(2 * order):
        weight = work[WEIGHTS + shift + k + 1 + (k >= order)]
        total = fma(load(anchors, _VECTORS + 4 * size + int(cell) * order + k), weight, total)
    shares_cell = if_less(magnitude(load(anchors, _ANCHOR_CELL) - cell), 0.5, 1.0, 0.0)
    if largest(shares_cell) == 0:
        return total

    # The bridge is worked out from each of the two points, and the one nearer to a node counts.
    direction, rate = load(anchors, _DIRECTION), stage.rate
    apart = magnitude(load(anchors, _POSITION) - point / stage.unit)
    apart, opposed = at_most(apart, FORGETTING_DISTANCE / rate), direction * work[SIDE]
    term, earlier = decay(apart * rate), full(0.0, anchors)
    from_point, from_anchor = full(0.0, anchors), full(0.0, anchors)
    for k in range(size):
        far = load(anchors, _VECTORS + 2 * size + k)
        far = if_less(opposed, 0.0, load(anchors, _VECTORS + 3 * size + k), far)
        from_point += term * work[OWN_COV + shift + k] - far * work[FAR_COV + shift + k]
        far = if_less(opposed, 0.0, work[REFLECTED + k], work[FAR + shift + k])
        row = fma(term, -rate, earlier) * (direction / stage.unit) if shift else term
        from_anchor += row * load(anchors, _VECTORS + k) - far * load(anchors, _VECTORS + size + k)
        term, earlier = term * (apart * (1 / (k + 1))), term
    bridge = if_less(load(anchors, _ANCHOR_DISTANCE), work[DISTANCE], from_anchor, from_point)
    return total + if_less(0.5, shares_cell, bridge * stage.intensity, 0.0)
