"""The compiled form of `axes.cells`: evaluating one axis between its nodes, `LANES` points at once.

A *stage* is a set of sorted nodes: either all the dense levels of an axis, or the nodes up to one
of its fine levels. Its n nodes bound n + 1 cells, of which the outer two are unbounded. Every
matrix lies in one flat array, `numbers`, and a `STAGE` record holds the offsets of its own.

`locate` finds each point's cell and the weights of the states at the cell's ends, and `interpolate`
applies those weights. `correlate` replaces both on an axis with a single node, and `power_series`
on short axes with long lengthscales. Helpers cannot allocate, so they pass their results to each
other in named rows of a table, `work`. The symbols are those of `axes.matern`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
    largest,
    load,
    magnitude,
    repeated,
    rounded,
    segments,
    store,
    store_integers,
    store_transposed,
)

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

STAGE = np.dtype(
    [
        ("order", "i8"),  # q
        ("size", "i8"),  # n
        ("unit", "f8"),  # The unit of every other length here, in the axis's coordinate.
        ("rate", "f8"),  # c
        ("intensity", "f8"),  # σ²
        ("resolution", "f8"),  # A point this close to a node counts as on it.
        ("gap", "f8"),  # Between all neighbours, or zero if the nodes are not evenly spaced.
        ("nodes", "i8"),  # The offset of the n nodes, or of the first alone if evenly spaced.
        ("precision", "i8"),  # The offset of Q(gap)⁻¹ for each cell, or once if evenly spaced.
        ("reflection", "i8"),  # The offset of `axes.matern.reflection`, (q + 1, q + 1).
    ]
)

#: Functions of one stage as power series in t = δ / reach, for δ the distance to the nearest node.
#: From `offset` on, each half-cell has a matrix (terms, stride) with a column for each function.
#: The number of terms is even, and the stride is half a `SEGMENT` or a multiple of a whole one.
SERIES = np.dtype(
    [("reach", "f8"), *((name, "i8") for name in ("offset", "terms", "stride", "columns"))]
)

#: The largest size of a state, q + 1.
STATE = 5
# The rows of the table `work`. Those that other modules read are:
#     CELL: the index of the point's cell.
#     SIDE: ±1 / unit, negative where the nearest node is on the right and time is reversed.
#     DISTANCE, ROW: the distance δ from the nearest node, and the first row of Φ(δ).
#     OWN_COV, FAR_COV, NEAR, FAR: the fields of `axes.cells.Location` with these names.
#     REFLECTED: room for the reflection of NEAR or FAR.
#     WEIGHTS: the weights of the cell's left state, followed by those of its right state.
# The rows from FAR_COV on are repeated SLOPES rows further down, for their derivatives in x.
_POINT, CELL, _GAP, SIDE, DISTANCE = range(5)
_TERMS, _ONWARD, _ACROSS, REFLECTED, _MOMENTS = (5 + STATE * i for i in range(5))
FAR_COV, FAR, OWN_COV, ROW, NEAR, WEIGHTS = (_MOMENTS + STATE * i for i in range(2, 8))
SLOPES = 7 * STATE
WORK_ROWS = FAR_COV + 2 * SLOPES

#: Beyond this value of c·δ, e^(−cδ) is zero in float64.
FORGETTING_DISTANCE = 800.0
#: Above this x, the forward recurrence for the moments Eₙ(x) is stable. Below it, the backward
#: recurrence needs few steps.
SERIES_LIMIT = 8.0
# Up to this many cells, trying each in turn is quicker than fetching each lane's own.
_FEW_CELLS = 4


class Matrices(NamedTuple):
    """A matrix in `numbers` for each cell: entry [k, j] is at offset + cell step + k stride + j."""

    offset: int
    step: int
    stride: int
    cells: int


class Scratch(NamedTuple):
    """One thread's working memory: the table `work`, and an offset into `numbers` for each lane."""

    work: Floats
    starts: Integers


@helper
def read_axis(
    x: Floats, first: int, axis: int, fresh: bool, cached: Floats, scratch: Scratch
) -> Lanes:
    """Column `axis` of the rows of x from `first` on. The last row fills any spare lanes.

    Columns are read `SEGMENT` at a time, into the table `cached`. Set `fresh` on entering such a
    group of columns.
    """
    if cached.ndim == 1:
        return x[first, axis]
    start, starts = axis - axis % SEGMENT, scratch.starts
    if fresh:
        for lane in range(LANES):
            starts[lane] = min(first + lane, len(x) - 1) * x.shape[1] + start
        if start + SEGMENT <= x.shape[1]:
            for lane in range(0, LANES, SEGMENT):
                low, high = (
                    segments(x, starts, lane, 0),
                    segments(x, starts, lane + SEGMENT // 2, 0),
                )
                store_transposed(cached, 0, lane, low, high)
        else:
            for j in range(x.shape[1] - start):
                for lane in range(LANES):
                    cached[j, lane] = x[min(first + lane, len(x) - 1), start + j]
    return load(cached, axis - start)


@helper
def write_lanes(table: Floats, row: int, out: Floats) -> None:
    """Copy a row to the start of `out`, as far as that has room."""
    if table.ndim == 1:
        out[0] = table[row]
    else:
        for lane in range(min(LANES, len(out))):
            out[lane] = table[row, lane]


@helper
def locate(stage: Any, numbers: Floats, point: Lanes, slopes: bool, scratch: Scratch) -> None:
    """Find each point's CELL, and the WEIGHTS of that cell's left and right states in E f(x).

    With `slopes`, also find their weights in E f′(x). This mirrors `axes.cells.Cells.locate`.
    """
    work, order, rate, size = scratch.work, stage.order, stage.rate, stage.order + 1
    node, offset, gap = _position(stage, numbers, point, work)
    cell = if_less(offset, 0.0, node, node + 1.0)
    store(work, CELL, cell)
    store(work, SIDE, if_less(offset, 0.0, -1 / stage.unit, 1 / stage.unit))
    bounded = at_most(at_most(cell, float(stage.size) - cell), 1.0)

    distance = magnitude(offset)
    distance = if_less(stage.resolution, distance, distance, 0.0)
    remaining = at_least(gap - distance, 0.0)
    distance = at_most(distance, FORGETTING_DISTANCE / rate)
    store(work, DISTANCE, distance)
    near_decay, far_decay = decay(distance * rate), decay(remaining * rate) * bounded
    # The first rows of Φ from the point onward to the far node, and across the whole cell, go in
    # _ONWARD and _ACROSS. Both are zero in an unbounded cell.
    _taylor(work, _TERMS, size, distance, full(1.0, work))
    _taylor(work, _ONWARD, size, remaining, far_decay)
    _taylor(work, _ACROSS, size, gap, far_decay * near_decay)
    _moments(work, 2 * order, distance * (2 * rate), near_decay * near_decay)

    for k in range(size):
        column = load(work, _TERMS + order - k) * distance
        covariance = column * load(work, _TERMS + order) * load(work, _MOMENTS + 2 * order - k)
        row = load(work, _TERMS + k) * near_decay
        store(work, OWN_COV + k, covariance)
        store(work, ROW + k, row)
        if slopes:
            # f′ = z₁ − c z₀. For q = 0, a second column of ones gives the bridge's one-sided slope.
            second = full(1.0, work)
            if order:
                moment = load(work, _MOMENTS + 2 * order - k - 1)
                second = column * load(work, _TERMS + order - 1) * moment
            earlier = load(work, ROW + k - 1) if k else full(0.0, work)
            store(work, SLOPES + OWN_COV + k, fma(covariance, -rate, second) * load(work, SIDE))
            store(work, SLOPES + ROW + k, fma(row, -rate, earlier) * load(work, SIDE))
    for shift in range(0, SLOPES + slopes, SLOPES):
        _weigh(stage, numbers, shift, scratch)


@helper
def interpolate(
    stage: Any, numbers: Floats, states: int, stride: int, shift: int, out: Floats, scratch: Scratch
) -> None:
    """Evaluate len(out) functions at the points last located; with `shift`, their slopes.

    The functions' states are the first columns of a matrix ((n + 2) (q + 1), stride), at the offset
    `states`. That matrix has an extra node of zeros at each end, which closes the unbounded cells.
    """
    size = stage.order + 1
    matrices = Matrices(states, size * stride, stride, stage.size + 1)
    combine(numbers, matrices, WEIGHTS + shift, 2 * size, out, scratch)


@helper
def correlate(stage: Any, numbers: Floats, point: Lanes, extras: bool, work: Floats) -> Lanes:
    """The kernel k between points and a stage's only node, at a fraction of the cost of `locate`.

    With `extras`, also set work[ROW] = k′ and work[OWN_COV] = 1 − k. Each is summed from terms of
    one sign, so it keeps its relative accuracy near the node.
    """
    order, offset = stage.order, point - numbers[stage.nodes]
    distance = magnitude(offset)
    r = at_most(
        if_less(stage.resolution, distance, distance * stage.rate, 0.0), FORGETTING_DISTANCE
    )
    term = decay(r)
    value = term
    if extras:
        _moments(work, order, r, term)
        store(work, OWN_COV, load(work, _MOMENTS + order) * r)
        store(work, _TERMS, 0.0)
        store(work, ROW, term * (0.0 if order else 1.0))
    # k = Σ aₚ rᵖ e^(−r) / p!, and 1 = Σ rᵖ e^(−r) / p! + r^(q+1) E_q(r) / q!, for p = 0..q.
    coefficient = 1.0
    for p in range(1, order + 1):
        coefficient *= 2 * (order - p + 1) / (2 * order - p + 1)
        term = term * (r * (1 / p))
        value = fma(term, coefficient, value)
        if extras:
            store(work, OWN_COV, load(work, OWN_COV) * (r * (1 / p)))
            store(work, _TERMS, fma(term, 1 - coefficient, load(work, _TERMS)))
            store(work, ROW, fma(term, coefficient * p / (2 * order - p), load(work, ROW)))
    if extras:
        store(work, OWN_COV, load(work, OWN_COV) + load(work, _TERMS))
        store(work, ROW, load(work, ROW) * if_less(offset, 0.0, stage.rate, -stage.rate))
    return value


@helper
def power_series(
    stage: Any, numbers: Floats, series: Any, point: Lanes, out: Floats, scratch: Scratch
) -> bool:
    """Evaluate len(out) functions from their `SERIES`, unless some point is beyond its reach."""
    work, starts = scratch
    if out.ndim == 1:  # A single point has no lanes to transpose, and gains little.
        return False
    node, offset, _ = _position(stage, numbers, point, work)
    distance = if_less(stage.resolution, magnitude(offset), magnitude(offset), 0.0)
    if not largest(distance) <= series.reach:
        return False
    t, stride, top = distance * (1 / series.reach), series.stride, series.terms - 1
    if stage.size == 1:  # The two half-cells are mirror images.
        for j in range(len(out)):
            total = full(0.0, work)
            for k in range(top, -1, -1):
                total = fma(total, t, numbers[np.uint64(series.offset + k * stride + j)])
            store(out, j, total)
        return True
    half = fma(node, 2.0, if_less(offset, 0.0, 0.0, 1.0))
    store_integers(starts, fma(half, float(series.terms * stride), float(series.offset)))
    # If a segment holds two terms, the even and the odd ones are summed side by side, in t².
    is_paired = stride < SEGMENT
    sums, step = (work[_TERMS : _TERMS + SEGMENT], SEGMENT) if is_paired else (out, stride)
    store(work, _POINT, t * t if is_paired else t)
    for lane in range(0, LANES, SEGMENT):
        middle, row = lane + SEGMENT // 2, _POINT * LANES
        t_low, t_high = repeated(work, row + lane), repeated(work, row + middle)
        for column in range(0, len(sums), SEGMENT):
            low, high = full(0.0, work), full(0.0, work)
            for shift in range(series.terms * stride - step + column, -1, -step):
                low = fma(low, t_low, segments(numbers, starts, lane, shift))
                high = fma(high, t_high, segments(numbers, starts, middle, shift))
            store_transposed(sums, column, lane, low, high)
    for j in range(len(out) * is_paired):
        store(out, j, fma(load(sums, stride + j), t, load(sums, j)))
    return True


@helper
def _position(
    stage: Any, numbers: Floats, point: Lanes, work: Floats
) -> tuple[Lanes, Lanes, Lanes]:
    """The nearest node, the point's offset from it, and the gap that the point is in."""
    if stage.unit != 1:
        point = point / stage.unit
    if not stage.gap:
        return _search(numbers[stage.nodes : stage.nodes + stage.size], point, work)
    origin = numbers[stage.nodes]
    node = rounded(at_most(at_least((point - origin) * (1 / stage.gap), 0.0), stage.size - 1.0))
    return node, point - (node * stage.gap + origin), full(stage.gap, work)


@helper
def _search(nodes: Floats, point: Lanes, work: Floats) -> tuple[Lanes, Lanes, Lanes]:
    """`_nearest`, lane by lane."""
    if work.ndim == 1:
        return _nearest(nodes, point)
    store(work, _POINT, point)
    for lane in range(LANES):
        work[CELL, lane], work[_POINT, lane], work[_GAP, lane] = _nearest(nodes, work[_POINT, lane])
    return load(work, CELL), load(work, _POINT), load(work, _GAP)


@helper
def _nearest(nodes: Floats, point: float) -> tuple[float, float, float]:
    """`_position` for one point, by bisection."""
    below, count = 0, len(nodes)
    while count > 1:
        half = count >> 1
        below += half * (nodes[np.uint64(below + half)] <= point)
        count -= half
    above = min(below + 1, len(nodes) - 1)
    left, right = nodes[np.uint64(below)], nodes[np.uint64(above)]
    is_above = point >= (left + right) / 2
    return float(above if is_above else below), point - (right if is_above else left), right - left


@helper
def _weigh(stage: Any, numbers: Floats, shift: int, scratch: Scratch) -> None:
    """Compute the rows FAR_COV, FAR and WEIGHTS from ROW and OWN_COV.

    `shift` is 0 for f(x), and `SLOPES` for its derivative.
    """
    work, size = scratch.work, stage.order + 1
    far_cov, far, near, weights = FAR_COV + shift, FAR + shift, NEAR + shift, WEIGHTS + shift
    for k in range(size):
        store(work, far_cov + k, dot(work, _ONWARD, OWN_COV + shift + k, size - k, 1))
    if stage.gap:
        multiply(numbers, stage.precision, size, work, far_cov, far)
    else:
        precisions = Matrices(stage.precision, size * size, size, stage.size + 1)
        combine(numbers, precisions, far_cov, size, work[far : far + size], scratch)
    for k in range(size):
        store(work, near + k, load(work, ROW + shift + k) - dot(work, _ACROSS, far + k, k + 1, -1))
    # Where time is reversed, the far node is the left one.
    for side, (ahead, behind) in enumerate(((near, far), (far, near))):
        multiply(numbers, stage.reflection, size, work, behind, REFLECTED)
        for k in range(size):
            pair = load(work, REFLECTED + k), load(work, ahead + k)
            store(work, weights + side * size + k, if_less(load(work, SIDE), 0.0, *pair))


@helper
def _taylor(work: Floats, out: int, size: int, distance: Lanes, term: Lanes) -> None:
    """work[out + k] = term δᵏ/k!."""
    store(work, out, term)
    for k in range(1, size):
        term = term * (distance * (1 / k))
        store(work, out + k, term)


@helper
def _moments(work: Floats, top: int, x: Lanes, exp_x: Lanes) -> None:
    """work[_MOMENTS + n] = ∫₀¹ sⁿ e^(−xs) ds for n = 0..top, where `exp_x` is e^(−x)."""
    largest_x = largest(x)
    moment, small = full(0.0, work), at_most(x, SERIES_LIMIT)
    for n in range(series_start(top, min(SERIES_LIMIT, largest_x)), 0, -1):
        moment = fma(small, moment, exp_x) * (1 / n)
        if n <= top + 1:
            store(work, _MOMENTS + n - 1, moment)
    if largest_x > SERIES_LIMIT:
        inverse, boundary = 1.0 / at_least(x, SERIES_LIMIT), full(1.0, work)
        for n in range(top + 1):
            moment = (boundary - exp_x) * inverse
            row = _MOMENTS + n
            store(work, row, if_less(SERIES_LIMIT, x, moment, load(work, row)))
            boundary = moment * (n + 1.0)


@helper
def series_start(top: int, x: float) -> int:
    """The n from which Eₙ₋₁ = (x Eₙ + e^(−x)) / n damps any starting error away by n = `top`."""
    start, damping = top + 1, 1.0
    while damping > 1e-17:
        damping *= x / start
        start += 1
    return start


@helper
def combine(
    numbers: Floats, matrices: Matrices, weights: int, count: int, out: Floats, scratch: Scratch
) -> None:
    """out[j] = Σₖ work[weights + k] M[k, j] over k < `count`, for M the matrix of each lane's CELL.

    With few cells, every lane is combined with every cell's matrix, and keeps its own result.
    Otherwise, the numbers that one lane needs are adjacent in j, but those of different lanes are
    far apart. So the sums are formed in `segments` that run along j, and then transposed.
    """
    (work, starts), (offset, step, stride, cells) = scratch, matrices
    store_integers(starts, fma(load(work, CELL), float(step), float(offset)))
    if out.ndim == 1:
        for j in range(len(out)):
            number = 0.0
            for k in range(count):
                entry = numbers[np.uint64(starts[0] + k * stride + j)]
                number = fma(entry, load(work, weights + k), number)
            out[j] = number
        return
    if cells <= _FEW_CELLS:
        for j in range(len(out)):
            chosen = full(0.0, work)
            for cell in range(cells):
                total, start = full(0.0, work), offset + cell * step + j
                for k in range(count):
                    total = fma(
                        load(work, weights + k), numbers[np.uint64(start + k * stride)], total
                    )
                chosen = if_less(load(work, CELL), float(cell), chosen, total)
            store(out, j, chosen)
        return
    for lane in range(0, LANES, SEGMENT):
        for column in range(0, len(out), SEGMENT):
            low, high, middle = full(0.0, work), full(0.0, work), lane + SEGMENT // 2
            for k in range(count):
                shift, row = k * stride + column, (weights + k) * LANES
                low = fma(segments(numbers, starts, lane, shift), repeated(work, row + lane), low)
                high = fma(
                    segments(numbers, starts, middle, shift), repeated(work, row + middle), high
                )
            store_transposed(out, column, lane, low, high)


@helper
def dot(work: Floats, first: int, second: int, count: int, step: int) -> Lanes:
    """Σₖ work[first + k] work[second + k step]."""
    total = full(0.0, work)
    for k in range(count):
        total = fma(load(work, first + k), load(work, second + k * step), total)
    return total


@helper
def multiply(numbers: Floats, matrix: int, size: int, work: Floats, rows: int, out: int) -> None:
    """work[out + j] = Σₖ work[rows + k] matrix[k, j]."""
    for j in range(size):
        total = full(0.0, work)
        for k in range(size):
            total = fma(load(work, rows + k), numbers[np.uint64(matrix + k * size + j)], total)
        store(work, out + j, total)
