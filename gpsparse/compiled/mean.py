"""An interpolant Σᵢ sᵢ ∏ⱼ φⱼ,ᵢⱼ(xⱼ) and its gradient, by the plan of `core.interpolant.Terms`.

`means` takes `LANES` points at a time. `_tabulate` fills a table with the ratios φᵢ/φ₀ of every
axis, so that a product can skip the axes that are at their first node. `_sum` then adds up the
terms, at one multiply-add each, and `_differentiate` runs that sum in reverse mode. `Terms` defines
the words prefix, tail, group and local sum.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsparse.compiled.cells import (
    ROW,
    SLOPES,
    WORK_ROWS,
    Floats,
    Scratch,
    correlate,
    interpolate,
    locate,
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
    fma,
    full,
    helper,
    if_less,
    kernel,
    load,
    magnitude,
    new_table,
    store,
)

#: A panel is a set of functions of one axis that are evaluated from their states at one stage, into
#: `columns` rows of the table from `row` on. They are basis functions if `count` is zero, and
#: otherwise C local sums for each of `count` prefixes.
PANEL = np.dtype(
    [(name, "i8") for name in ("axis", "stage", "states", "stride", "row", "columns")]
    + [(name, "i8") for name in ("prefix", "count", "depth")]
)
#: A group is `count` prefixes of `depth` factors each, times `length` tails. `prefix`, `tail` and
#: `surplus` say where its prefixes, tails and (count, length) surpluses start in `MeanTables`.
GROUP = np.dtype(
    [(name, "i8") for name in ("prefix", "count", "depth", "tail", "length", "surplus")]
)


class MeanTables(NamedTuple):
    """All that `means` reads.

    Attributes:
        stages, numbers: The `STAGE` records, and the flat array that they point into.
        series: (d,) the `SERIES` of each short axis's basis, with no terms if it has none.
        panels: Sorted by stage, so each axis starts with the basis of its dense levels.
        prefixes, tails: (P, depth) and (T,) the rows of the table that hold their factors.
        surpluses: (C, terms), in the order of the groups.
        rows: The number of rows in the table.
        floor: A φ₀ smaller than this is replaced by it, which keeps the ratios finite.
    """

    stages: NDArray[Any]
    numbers: Floats
    series: NDArray[Any]
    panels: NDArray[Any]
    groups: NDArray[Any]
    prefixes: NDArray[np.uint32]
    tails: NDArray[np.uint32]
    surpluses: Floats
    rows: int
    floor: float


@kernel
def means(
    x: Floats, box: Floats, values: Floats, gradients: Floats, lanes: tuple[int, ...], *parts: Any
) -> None:
    """Fill `values`, (M, C), and `gradients`, (M, C, d) or (M, C, 0), for points (M, d).

    `box`, (2, d), holds the centres and widths, and `parts` are the `MeanTables`. `lanes` is
    (LANES,), or () to take one point at a time.
    """
    tables, dim = MeanTables(*parts), gradients.shape[2]
    rows = tables.rows if dim else 0
    memory = new_table(WORK_ROWS + SEGMENT + 1 + 2 * dim + tables.rows + 2 * rows, lanes)
    work, memory = memory[: WORK_ROWS + SEGMENT], memory[WORK_ROWS + SEGMENT :]
    sums, log_slopes, memory = (
        memory[: 1 + dim],
        memory[1 + dim : 1 + 2 * dim],
        memory[1 + 2 * dim :],
    )
    slopes, adjoints, ratios = memory[:rows], memory[rows : 2 * rows], memory[2 * rows :]
    scratch = Scratch(work, np.empty(LANES, np.int64))
    for first in range(0, len(x), LANES if len(lanes) else 1):
        product = _tabulate(tables, x, first, box, ratios, slopes, log_slopes, scratch)
        for output in range(len(tables.surpluses)):
            _sum(tables, output, ratios, sums)
            if dim:
                _differentiate(tables, output, ratios, slopes, adjoints, sums)
            for axis in range(dim):
                slope = fma(load(sums, 0), load(log_slopes, axis), load(sums, 1 + axis))
                store(sums, 1 + axis, slope * product / box[1, axis])
                write_lanes(sums, 1 + axis, gradients[first:, output, axis])
            store(sums, 0, load(sums, 0) * product)
            write_lanes(sums, 0, values[first:, output])


@helper
def _tabulate(
    tables: MeanTables,
    x: Floats,
    first: int,
    box: Floats,
    ratios: Floats,
    slopes: Floats,
    log_slopes: Floats,
    scratch: Scratch,
) -> Lanes:
    """Fill `ratios` with φᵢ/φ₀ at the points from row `first` of x on, and return ∏ⱼ φ₀.

    Unless `slopes` is empty, fill it with the ratios' derivatives, and `log_slopes` with φ₀′/φ₀.
    """
    axis, located, with_slopes = -1, -1, len(slopes) > 0
    point, inverse, product = full(0.0, ratios), full(0.0, ratios), full(1.0, ratios)
    for panel in tables.panels:
        stage, starts_axis = tables.stages[panel.stage], panel.axis != axis
        row, end = panel.row, panel.row + panel.columns
        if starts_axis:
            axis = panel.axis
            point = read_axis(
                x, first, axis, axis % SEGMENT == 0, scratch.work[WORK_ROWS:], scratch
            )
            point = (point - box[0, axis]) / box[1, axis]
        if stage.size == 1:
            leading = correlate(stage, tables.numbers, point, with_slopes, scratch.work)
            leading = at_least(leading, tables.floor)
            product *= leading
            store(ratios, row, 1.0)
            if with_slopes:
                store(log_slopes, axis, load(scratch.work, ROW) / leading)
                store(slopes, row, 0.0)
            continue
        series, numbers = tables.series[axis], tables.numbers
        has_series = series.terms > 0 and not with_slopes
        if not (
            has_series and power_series(stage, numbers, series, point, ratios[row:end], scratch)
        ):
            if panel.stage != located:
                located = panel.stage
                locate(stage, numbers, point, with_slopes, scratch)
            for shift in range(0, SLOPES + with_slopes, SLOPES):
                out = (slopes if shift else ratios)[row:end]
                interpolate(stage, numbers, panel.states, panel.stride, shift, out, scratch)
        if starts_axis:
            size = magnitude(load(ratios, row))
            leading = if_less(size, tables.floor, tables.floor, load(ratios, row))
            inverse, product = 1.0 / leading, product * leading
            store(ratios, row, 1.0)
            if with_slopes:
                # In theory |φ₀′/φ₀| ≤ c. Where φ₀ is only rounding error, the quotient can be far
                # larger, and would swamp the slopes of the ratios.
                steepness = at_least(load(slopes, row) * inverse, -stage.rate)
                store(log_slopes, axis, at_most(steepness, stage.rate))
                store(slopes, row, 0.0)
        for i in range(row + starts_axis, end):
            store(ratios, i, load(ratios, i) * inverse)
            if with_slopes:
                store(
                    slopes, i, load(slopes, i) * inverse - load(ratios, i) * load(log_slopes, axis)
                )
    return product


@helper
def _sum(tables: MeanTables, output: int, ratios: Floats, sums: Floats) -> None:
    """sums[0] = the sum of one output's terms."""
    whole = full(0.0, ratios)
    for group in tables.groups:
        tails = tables.tails[group.tail : group.tail + group.length]
        for i in range(group.count):
            surpluses, total = (
                tables.surpluses[output, group.surplus + i * len(tails) :],
                full(0.0, ratios),
            )
            for k in range(len(tails)):
                total = fma(load(ratios, tails[k]), surpluses[k], total)
            whole += _times(total, ratios, tables.prefixes[group.prefix + i, : group.depth])
    for panel in tables.panels:
        for i in range(panel.count):
            local = load(ratios, panel.row + i * len(tables.surpluses) + output)
            whole += _times(local, ratios, tables.prefixes[panel.prefix + i, : panel.depth])
    store(sums, 0, whole)


@helper
def _differentiate(
    tables: MeanTables, output: int, ratios: Floats, slopes: Floats, adjoints: Floats, sums: Floats
) -> None:
    """sums[1 + j] = the derivative of `_sum` along axis j, in reverse mode."""
    for axis in range(1, len(sums)):
        store(sums, axis, 0.0)
    for panel in tables.panels:
        for row in range(panel.row, panel.row + panel.columns * (panel.count == 0)):
            store(adjoints, row, 0.0)
    for group in tables.groups:
        tails = tables.tails[group.tail : group.tail + group.length]
        for i in range(group.count):
            surpluses, total = (
                tables.surpluses[output, group.surplus + i * len(tails) :],
                full(0.0, ratios),
            )
            factors = tables.prefixes[group.prefix + i, : group.depth]
            for k in range(len(tails)):
                total = fma(load(ratios, tails[k]), surpluses[k], total)
            _pull_back(total, ratios, factors, adjoints)
            prefix = _times(full(1.0, ratios), ratios, factors)
            for k in range(len(tails)):
                store(adjoints, tails[k], fma(prefix, surpluses[k], load(adjoints, tails[k])))
    for panel in tables.panels:
        for i in range(panel.count):
            row = panel.row + i * len(tables.surpluses) + output
            factors = tables.prefixes[panel.prefix + i, : panel.depth]
            _pull_back(load(ratios, row), ratios, factors, adjoints)
            slope = _times(load(slopes, row), ratios, factors)
            store(sums, 1 + panel.axis, load(sums, 1 + panel.axis) + slope)
    for panel in tables.panels:
        total = load(sums, 1 + panel.axis)
        for row in range(panel.row, panel.row + panel.columns * (panel.count == 0)):
            total = fma(load(adjoints, row), load(slopes, row), total)
        store(sums, 1 + panel.axis, total)


@helper
def _times(value: Lanes, ratios: Floats, factors: NDArray[np.uint32]) -> Lanes:
    """`value` times the rows `factors` of the table."""
    for row in factors:
        value *= load(ratios, row)
    return value


@helper
def _pull_back(value: Lanes, ratios: Floats, factors: NDArray[np.uint32], adjoints: Floats) -> None:
    """Add to `adjoints` the derivatives of value × ∏ factors in each factor."""
    for slot in range(len(factors)):
        row = factors[slot]
        store(adjoints, row, load(adjoints, row) + _times(value, ratios, factors[slot + 1 :]))
        value *= load(ratios, row)
