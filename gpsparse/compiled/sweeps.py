"""One axis of `core.sweeps.sweep`, for a dense triangular matrix, and its derivative.

`rows` and `shapes`, (S, 2), are those of the axis's `Fibres`. The lanes are pairs of a fibre and a
column, so that one column is swept as fast as many.
"""

import numpy as np

from gpsparse.compiled.cells import Floats, Integers
from gpsparse.compiled.jit import helper, kernel
from gpsparse.compiled.lanes import LANES, fma, full, load, store, total

NO_TABLE = np.empty((0, LANES))


def sweep_memory(longest: int) -> tuple[Floats, Integers]:
    """The last two arguments of `sweep_axis`, for fibres up to this length."""
    return np.empty((2 * longest, LANES)), np.empty((LANES, 2), np.int64)


@helper
def _move(
    values: Floats, rows: Integers, count: int, pairs: Integers, tile: Floats, outward: bool
) -> None:
    """Copy the (fibre, column) `pairs`, (lanes, 2), into a tile (length, LANES), or out of it."""
    for node in range(len(tile)):
        own, lanes = rows[node * count :], tile[node]
        for lane in range(len(pairs)):
            row, column = np.uint64(own[np.uint64(pairs[lane, 0])]), np.uint64(pairs[lane, 1])
            if outward:
                values[row, column] = lanes[lane]
            else:
                lanes[lane] = values[row, column]


@helper
def _multiply(matrix: Floats, transposed: bool, tile: Floats, out: Floats) -> None:
    """out = T tile or Tᵀ tile, for T the leading lower triangle of `matrix`."""
    for i in range(len(tile)):
        product = full(0.0, tile)
        if transposed:
            for j in range(i, len(tile)):
                product = fma(load(tile, j), matrix[j, i], product)
        else:
            for j in range(i + 1):
                product = fma(load(tile, j), matrix[i, j], product)
        store(out, i, product)


@helper
def _accumulate(left: Floats, right: Floats, gradient: Floats) -> None:
    """Add the lower triangle of left rightᵀ."""
    for i in range(len(left)):
        for j in range(i + 1):
            gradient[i, j] += total(load(left, i) * load(right, j))


@kernel
def sweep_axis(
    values: Floats,
    start: int,
    stop: int,
    rows: Integers,
    shapes: Integers,
    matrix: Floats,
    transposed: bool,
    saved: Floats,
    gradient: Floats,
    work: Floats,
    pairs: Integers,
) -> None:
    """Multiply the fibres in columns `start:stop` of `values`, (N, C), by T or Tᵀ, in place.

    Args:
        saved: Empty, or a table that receives every tile before it is multiplied.
        gradient: Empty, unless this is a backward pass. `saved` is then read instead, and the
            derivative in T is added here.
        work, pairs: From `sweep_memory`.
    """
    offset, done = 0, 0
    for shape in range(len(shapes)):
        length, count = shapes[shape, 0], shapes[shape, 1]
        own, out = rows[offset : offset + length * count], work[length : 2 * length]
        offset += length * count
        fibre, column = 0, start
        for first in range(0, count * (stop - start), LANES):
            lanes = min(LANES, count * (stop - start) - first)
            for lane in range(lanes):
                pairs[lane, 0], pairs[lane, 1] = fibre, column
                fibre, column = (fibre, column + 1) if column + 1 < stop else (fibre + 1, start)
            kept = saved[done : done + length]
            done += length
            tile = kept if len(kept) and not len(gradient) else work[:length]
            for node in range(length if lanes < LANES else 0):
                store(tile, node, 0.0)
            _move(values, own, count, pairs[:lanes], tile, np.bool_(False))
            if len(gradient):
                # The forward pass had the other orientation.
                left, right = (tile, kept) if transposed else (kept, tile)
                _accumulate(left, right, gradient)
            _multiply(matrix, transposed, tile, out)
            _move(values, own, count, pairs[:lanes], out, np.bool_(True))


@kernel
def add_along_axis(
    per_row: Floats, rows: Integers, shapes: Integers, per_node: Floats, transposed: bool
) -> None:
    """Add each node's number to those of its rows, (N,), or, if `transposed`, theirs to its."""
    offset = 0
    for shape in range(len(shapes)):
        for node in range(shapes[shape, 0]):
            number = per_node[node]
            for row in rows[offset : offset + shapes[shape, 1]]:
                if transposed:
                    number += per_row[row]
                else:
                    per_row[row] += number
            per_node[node] = number
            offset += shapes[shape, 1]
