"""Σᵢ sᵢ ∏ⱼ φⱼ,ᵢⱼ(xⱼ) and its gradient, by the plan of `core.terms`.

For `LANES` points at a time, a table is filled with the ratios φᵢ/φ₀ of every axis, so that a
product needs only a block's refined axes. The terms are then summed with one multiply-add each.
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
    if_less,
    kernel,
    load,
    magnitude,
    store,
)

#: Functions of one axis that are tabulated from their states at one stage. They are basis
#: functions, or else C local sums for each of `count` prefixes.
PANEL = np.dtype(
    [(name, "i8") for name in ("axis", "stage", "states", "stride", "row", "columns")]
    + [(name, "i8") for name in ("prefix", "count", "depth")]
)
#: `count` prefixes of `depth` factors, times `length` tails, and their (count, length) surpluses.
GROUP = np.dtype(
    [(name, "i8") for name in ("prefix", "count", "depth", "tail", "length", "surplus")]
)


class MeanTables(NamedTuple):
    """All that `means` reads.

    Attributes:
        panels: By stage, so each axis starts with its dense basis.
        prefixes, tails: (P, depth) and (T,) rows of the table.
        surpluses: (C, terms).
        rows: The table's size.
        floor: What stands in for a smaller φ₀.
    """

    stages: NDArray[Any]
    numbers: Floats
    panels: NDArray[Any]
    groups: NDArray[Any]
    prefixes: NDArray[np.uint32]
    tails: NDArray[np.uint32]
    surpluses: Floats
    rows: int
    floor: float


@helper
def _tabulate(
    tables: MeanTables,
    x: Floats,
    first: int,
    box: Floats,
    ratios: Floats,
    slopes: Floats,
    axes: Floats,
    scratch: Scratch,
) -> Lanes:
    """Fill `ratios`, and unless it is empty `slopes`, with φ₀′/φ₀ in `axes`. Returns ∏ⱼ φ₀."""
    axis, located, wanted = -1, -1, len(slopes) > 0
    point, inverse, product = full(0.0, ratios), full(0.0, ratios), full(1.0, ratios)
    for panel in tables.panels:
        stage, opens = tables.stages[panel.stage], panel.axis != axis
        row, end = panel.row, panel.row + panel.columns
        if opens:
            axis = panel.axis
            point = (read_axis(x, first, axis, scratch.work) - box[0, axis]) / box[1, axis]
        if stage.size == 1:
            leading = correlate(stage, tables.numbers, point, wanted, scratch.work)
            leading = at_least(leading, tables.floor)
            product *= leading
            store(ratios, row, 1.0)
            if wanted:
                store(axes, axis, load(scratch.work, ROW) / leading)
                store(slopes, row, 0.0)
            continue
        if panel.stage != located:
            located = panel.stage
            locate(stage, tables.numbers, point, wanted, scratch)
        for shift in range(0, SLOPES + wanted, SLOPES):
            out = (slopes if shift else ratios)[row:end]
            interpolate(stage, tables.numbers, panel.states, panel.stride, shift, out, scratch)
        if opens:
            size = magnitude(load(ratios, row))
            leading = if_less(size, tables.floor, tables.floor, load(ratios, row))
            inverse, product = 1.0 / leading, product * leading
            store(ratios, row, 1.0)
            if wanted:
                # |φ₀′/φ₀| ≤ c, unless φ₀ is mere rounding, whose slope would swamp the ratios'.
                steepness = at_least(load(slopes, row) * inverse, -stage.rate)
                store(axes, axis, at_most(steepness, stage.rate))
                store(slopes, row, 0.0)
        for i in range(row + opens, end):
            store(ratios, i, load(ratios, i) * inverse)
            if wanted:
                store(slopes, i, load(slopes, i) * inverse - load(ratios, i) * load(axes, axis))
    return product


@helper
def _times(value: Lanes, ratios: Floats, factors: NDArray[np.uint32]) -> Lanes:
    for row in factors:
        value *= load(ratios, row)
    return value


@helper
def _sum(tables: MeanTables, output: int, ratios: Floats, sums: Floats) -> None:
    """sums[0] = the sum of one output's terms."""
    store(sums, 0, 0.0)
    for group in tables.groups:
        tails = tables.tails[group.tail : group.tail + group.length]
        for i in range(group.count):
            surpluses, total = (
                tables.surpluses[output, group.surplus + i * len(tails) :],
                full(0.0, ratios),
            )
            for k in range(len(tails)):
                total = fma(load(ratios, tails[k]), surpluses[k], total)
            total = _times(total, ratios, tables.prefixes[group.prefix + i, : group.depth])
            store(sums, 0, load(sums, 0) + total)
    for panel in tables.panels:
        for i in range(panel.count):
            local = load(ratios, panel.row + i * len(tables.surpluses) + output)
            total = _times(local, ratios, tables.prefixes[panel.prefix + i, : panel.depth])
            store(sums, 0, load(sums, 0) + total)


@helper
def _pull_back(value: Lanes, ratios: Floats, factors: NDArray[np.uint32], pulls: Floats) -> None:
    """Add to `pulls` the derivatives of value × ∏ factors in each factor."""
    for slot in range(len(factors)):
        row = factors[slot]
        store(pulls, row, load(pulls, row) + _times(value, ratios, factors[slot + 1 :]))
        value *= load(ratios, row)


@helper
def _differentiate(
    tables: MeanTables, output: int, ratios: Floats, slopes: Floats, pulls: Floats, sums: Floats
) -> None:
    """sums[1 + j] = the derivative of `_sum` along axis j, in reverse mode."""
    for axis in range(1, len(sums)):
        store(sums, axis, 0.0)
    for panel in tables.panels:
        for row in range(panel.row, panel.row + panel.columns * (panel.count == 0)):
            store(pulls, row, 0.0)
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
            _pull_back(total, ratios, factors, pulls)
            prefix = _times(full(1.0, ratios), ratios, factors)
            for k in range(len(tails)):
                store(pulls, tails[k], fma(prefix, surpluses[k], load(pulls, tails[k])))
    for panel in tables.panels:
        for i in range(panel.count):
            row = panel.row + i * len(tables.surpluses) + output
            factors = tables.prefixes[panel.prefix + i, : panel.depth]
            _pull_back(load(ratios, row), ratios, factors, pulls)
            slope = _times(load(slopes, row), ratios, factors)
            store(sums, 1 + panel.axis, load(sums, 1 + panel.axis) + slope)
    for panel in tables.panels:
        total = load(sums, 1 + panel.axis)
        for row in range(panel.row, panel.row + panel.columns * (panel.count == 0)):
            total = fma(load(pulls, row), load(slopes, row), total)
        store(sums, 1 + panel.axis, total)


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
    memory = np.empty((WORK_ROWS + 1 + 2 * dim + tables.rows + 2 * rows, *lanes))
    work, memory = memory[:WORK_ROWS], memory[WORK_ROWS:]
    sums, axes, memory = memory[: 1 + dim], memory[1 + dim : 1 + 2 * dim], memory[1 + 2 * dim :]
    slopes, pulls, ratios = memory[:rows], memory[rows : 2 * rows], memory[2 * rows :]
    scratch = Scratch(work, np.empty(LANES, np.int64))
    for first in range(0, len(x), LANES if len(lanes) else 1):
        product = _tabulate(tables, x, first, box, ratios, slopes, axes, scratch)
        for output in range(len(tables.surpluses)):
            _sum(tables, output, ratios, sums)
            if dim:
                _differentiate(tables, output, ratios, slopes, pulls, sums)
            for axis in range(dim):
                slope = fma(load(sums, 0), load(axes, axis), load(sums, 1 + axis))
                store(sums, 1 + axis, slope * product / box[1, axis])
                write_lanes(sums, 1 + axis, gradients[first:, output, axis])
            store(sums, 0, load(sums, 0) * product)
            write_lanes(sums, 0, values[first:, output])
