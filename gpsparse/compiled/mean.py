"""Σᵢ sᵢ ∏ⱼ φⱼ,ᵢⱼ(xⱼ) and its gradient, by the plan of `core.terms`.

For `LANES` points at a time, a table is filled with the ratios φᵢ/φ₀ of every axis, so that a
product needs only a block's refined axes. The terms are then summed with one multiply-add each.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsparse.compiled.cells import (
    SLOPES,
    WORK_ROWS,
    Floats,
    Scratch,
    interpolate,
    locate,
    read_axis,
)
from gpsparse.compiled.jit import helper, kernel
from gpsparse.compiled.lanes import (
    LANES,
    Lanes,
    at_least,
    at_most,
    fma,
    full,
    if_less,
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
    point, inverse, product = full(0.0), full(0.0), full(1.0)
    for panel in tables.panels:
        stage, opens = tables.stages[panel.stage], panel.axis != axis
        row, end = panel.row, panel.row + panel.columns
        if opens:
            axis = panel.axis
            point = (read_axis(x, first, axis, scratch.work) - box[0, axis]) / box[1, axis]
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
            surpluses, total = tables.surpluses[output, group.surplus + i * len(tails) :], full(0.0)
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
            surpluses, total = tables.surpluses[output, group.surplus + i * len(tails) :], full(0.0)
            factors = tables.prefixes[group.prefix + i, : group.depth]
            for k in range(len(tails)):
                total = fma(load(ratios, tails[k]), surpluses[k], total)
            _pull_back(total, ratios, factors, pulls)
            prefix = _times(full(1.0), ratios, factors)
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


@helper
def _write(
    first: int,
    output: int,
    product: Lanes,
    axes: Floats,
    sums: Floats,
    box: Floats,
    values: Floats,
    gradients: Floats,
) -> None:
    """Multiply the sums by ∏ⱼ φ₀, and copy them out of their lanes."""
    count = min(LANES, len(values) - first)
    for axis in range(gradients.shape[2]):
        slope = fma(load(sums, 0), load(axes, axis), load(sums, 1 + axis))
        store(sums, 1 + axis, slope * product / box[1, axis])
        for lane in range(count):
            gradients[first + lane, output, axis] = sums[1 + axis, lane]
    store(sums, 0, load(sums, 0) * product)
    for lane in range(count):
        values[first + lane, output] = sums[0, lane]


@kernel
def means(x: Floats, box: Floats, values: Floats, gradients: Floats, *parts: Any) -> None:
    """Fill `values`, (M, C), and `gradients`, (M, C, d) or (M, C, 0), for points (M, d).

    `box`, (2, d), holds the centres and widths, and `parts` are the `MeanTables`.
    """
    tables, dim = MeanTables(*parts), gradients.shape[2]
    rows = tables.rows if dim else 0
    scratch = Scratch(np.empty((WORK_ROWS, LANES)), np.empty(LANES, np.int64))
    ratios, sums = np.empty((tables.rows, LANES)), np.empty((1 + dim, LANES))
    slopes, pulls, axes = np.empty((rows, LANES)), np.empty((rows, LANES)), np.empty((dim, LANES))
    for first in range(0, len(x), LANES):
        product = _tabulate(tables, x, first, box, ratios, slopes, axes, scratch)
        for output in range(len(tables.surpluses)):
            _sum(tables, output, ratios, sums)
            if dim:
                _differentiate(tables, output, ratios, slopes, pulls, sums)
            _write(first, output, product, axes, sums, box, values, gradients)
