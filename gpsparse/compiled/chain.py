"""Compiled loops for one axis's factor: building it, and applying it along fibres.

The first half is the algebra of `axes.chain.BandedChain`, in the symbols of `axes.chain.Chain`. Its
matrices are banded, and slot s of a band's row i belongs to node i + s + 1 − (bandwidth). The rate
c may be complex. Nothing is conjugated, so every result is an analytic function of c, and its
values off the real line give its derivatives. In shapes, A counts the axes of a batch.

The second half, from `sweep_axis` on, is one axis of `core.sweeps.sweep` for a dense triangular
matrix, with its derivative. Each lane holds one pair of a fibre and a column, so the lanes are full
even when there is a single column. `stretched` and `bisect` serve the fine levels.
"""

import cmath

import numpy as np
from numpy.typing import NDArray

from gpsparse.compiled.cells import SERIES_LIMIT, Floats, Integers, series_start
from gpsparse.compiled.lanes import (
    LANES,
    adjacent,
    fma,
    full,
    helper,
    kernel,
    load,
    new_table,
    store,
    total,
)

Complexes = NDArray[np.complex128]

# Stands for an optional table that is absent, so that a kernel is compiled for one signature only.
NO_TABLE = np.empty((0, LANES))


@kernel
def noise_roots(rates: Complexes, gaps: Floats, moments: Complexes, roots: Complexes) -> None:
    """Fill zeros (A, G, q + 1, q + 1) with the Cholesky factors of Q(gap), which may be ∞.

    `moments`, (2q + 1,), is working memory.
    """
    order = roots.shape[2] - 1
    for a in range(len(rates)):
        for g in range(len(gaps)):
            root, length = roots[a, g], gaps[g] + 0j
            if gaps[g] < np.inf:
                _moments(2 * rates[a] * length, moments)
            else:
                length = 0.5 / rates[a]
                for n in range(len(moments)):
                    moments[n] = n * moments[n - 1] if n else 1
            for i in range(order + 1):
                for j in range(i + 1):
                    rest = moments[2 * order - i - j]
                    for k in range(j):
                        rest -= root[i, k] * root[j, k]
                    root[i, j] = cmath.sqrt(rest) if i == j else rest / root[j, j]
            scale = cmath.sqrt(length)
            for i in range(order, -1, -1):
                for j in range(i + 1):
                    root[i, j] *= scale
                scale *= length * (1 / (order - i + 1))


@helper
def _moments(x: complex, moments: Complexes) -> None:
    """moments[n] = ∫₀¹ sⁿ e^(−xs) ds."""
    exp_x, top = cmath.exp(-x), len(moments) - 1
    if x.real > SERIES_LIMIT:
        for n in range(top + 1):
            moments[n] = ((n * moments[n - 1] if n else 1) - exp_x) / x
    else:
        moment = 0j
        for n in range(series_start(top, x.real), 0, -1):
            moment = (x * moment + exp_x) * (1 / n)
            moments[min(n - 1, top)] = moment


@kernel
def gram_cholesky(loadings: Complexes, factor: Complexes) -> None:
    """Fill zeros (A, n, w) with the band of C, where CCᵀ = BBᵀ for a band B, (A, n, w, q + 1)."""
    count, size, bandwidth, state = loadings.shape
    for a in range(count):
        for i in range(size):
            for lag in range(min(i, bandwidth - 1), -1, -1):
                rest, slot = 0j, bandwidth - 1 - lag
                for s in range(slot + 1):
                    for p in range(state):
                        rest += loadings[a, i, s, p] * loadings[a, i - lag, s + lag, p]
                for s in range(slot):
                    rest -= factor[a, i, s] * factor[a, i - lag, s + lag]
                factor[a, i, slot] = rest / factor[a, i - lag, -1] if lag else cmath.sqrt(rest)


@kernel
def innovations(
    weights: Complexes,
    factor: Complexes,
    sequence: Integers,
    shift: int,
    table: Floats,
    reflectors: Complexes,
    rows: Complexes,
    pivots: Complexes,
) -> None:
    """Householder QR of W = C⁻¹A, with its rows reversed and its columns in reversed `sequence`.

    Each block of `LANES` columns is formed, reflected and read out while it is in the cache.

    Args:
        weights, factor: (A, n, w) the bands of A and C.
        shift: n + 1, or 0 to skip the imaginary parts, which must then be zero.
        table, reflectors: Working memory, (n + 1 + shift, LANES) and (count, n + w).
        rows: Zeros (A, count, n). Receives the first rows of R, each divided by its diagonal entry.
        pivots: Zeros (A, count). Receives those diagonal entries. Both arrays are filled in
            reverse, which is the order that `Chain` returns.
    """
    (batch, size, bandwidth), count = weights.shape, rows.shape[1]
    for a in range(batch):
        for first in range(0, size, LANES):
            lanes, band = min(LANES, size - first), reflectors[0, size:]
            for row in range(len(table)):
                store(table, row, 0.0)
            for lane in range(lanes):
                node = sequence[size - 1 - first - lane]
                for i in range(node, min(node + bandwidth, size)):
                    entry = weights[a, i, bandwidth - 1 - i + node] / factor[a, i, -1]
                    table[size - 1 - i + shift, lane] = entry.imag
                    table[size - 1 - i, lane] = entry.real
            for i in range(size):
                lags = min(i, bandwidth - 1)
                for lag in range(lags):
                    band[lag] = factor[a, i, bandwidth - 2 - lag] / factor[a, i, -1]
                _subtract_rows(table, size - 1 - i, band[:lags], size - i, shift)

            for k in range(min(count, first + lanes)):
                vector = reflectors[k, k:size]
                if k >= first:
                    pivots[a, count - 1 - k] = _reflector(table, k, k - first, shift, vector)
                store(table, size, 0.0)
                store(table, size + shift, 0.0)
                _subtract_rows(table, size, vector, k, shift)
                _add_multiples(table, k, vector, size, shift)
                inverse = 1 / pivots[a, count - 1 - k]
                for lane in range(max(k - first, 0), lanes):
                    entry = complex(table[k, lane], table[k + shift, lane] * (shift > 0)) * inverse
                    rows[a, count - 1 - k, size - 1 - first - lane] = (
                        entry if first + lane > k else 1
                    )


@helper
def _reflector(table: Floats, start: int, lane: int, shift: int, vector: Complexes) -> complex:
    """Set `vector` to the v for which I − vvᵀ zeroes one lane below row `start`.

    Returns the value that the reflection leaves in row `start`.
    """
    largest, total = 0.0, 0j
    for k in range(len(vector)):
        vector[k] = complex(table[start + k, lane], table[start + shift + k, lane] * (shift > 0))
        largest = max(largest, abs(vector[k].real))
    # Dividing by the largest entry keeps the squares from underflowing.
    for k in range(len(vector)):
        vector[k] *= 1 / largest
        total += vector[k] * vector[k]
    norm = cmath.sqrt(total)
    norm = -norm if (norm * vector[0].conjugate()).real < 0 else norm
    vector[0] += norm
    scale = 1 / cmath.sqrt(norm * vector[0])
    for k in range(len(vector)):
        vector[k] *= scale
    return -norm * largest


@helper
def _subtract_rows(table: Floats, target: int, weights: Complexes, first: int, shift: int) -> None:
    """table[target] −= Σₖ weights[k] table[first + k].

    The imaginary part of row i is row i + `shift`. If `shift` is zero, the table is real.
    """
    for part in range(2 if shift else 1):
        own, other = part * shift, shift - part * shift
        total = load(table, target + own)
        for k in range(len(weights)):
            total = fma(load(table, first + own + k), -weights[k].real, total)
        for k in range(len(weights) if shift else 0):
            total = fma(load(table, first + other + k), (1 - 2 * part) * weights[k].imag, total)
        store(table, target + own, total)


@helper
def _add_multiples(table: Floats, first: int, weights: Complexes, source: int, shift: int) -> None:
    """table[first + k] += weights[k] table[source], with `shift` as in `_subtract_rows`."""
    for part in range(2 if shift else 1):
        own, other = part * shift, shift - part * shift
        for term in range(2 if shift else 1):
            row = load(table, source + (other if term else own))
            for k in range(len(weights)):
                weight = (2 * part - 1) * weights[k].imag if term else weights[k].real
                store(table, first + own + k, fma(row, weight, load(table, first + own + k)))


@kernel
def condition(
    weights: Floats, loadings: Floats, factor: Floats, gains: Floats, means: Floats, errors: Floats
) -> None:
    """Condition R local estimates on the divided differences, by a Kalman update, for a real c.

    Args:
        weights, loadings, factor: The bands of A, B and C.
        gains: Zeros (A, n, R), as working memory for the Kalman gains.
        means, errors: The estimates' weights on the values, (A, n, R), and their errors' loadings
            on white noise, (A, n, q + 1, R). Both are updated.
    """
    batch, size, bandwidth, state = loadings.shape
    for a in range(batch):
        for i in range(size):
            gain = gains[a, i]
            for lag in range(min(i + 1, bandwidth)):
                for p in range(state):
                    _add(gain, loadings[a, i, -1 - lag, p], errors[a, i - lag, p])
            for lag in range(1, min(i + 1, bandwidth)):
                _add(gain, -factor[a, i, -1 - lag], gains[a, i - lag])
            for r in range(len(gain)):
                gain[r] /= factor[a, i, -1]
        for i in range(size - 1, -1, -1):
            gain = gains[a, i]
            for r in range(len(gain)):
                gain[r] /= factor[a, i, -1]
            for lag in range(min(i + 1, bandwidth)):
                if lag:
                    _add(gains[a, i - lag], -factor[a, i, -1 - lag], gain)
                _add(means[a, i - lag], weights[a, i, -1 - lag], gain)
                for p in range(state):
                    _add(errors[a, i - lag, p], -loadings[a, i, -1 - lag, p], gain)


@helper
def _add(target: Floats, weight: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += weight * source[i]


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

    Fibres are copied `LANES` at a time into a *tile*, (length, LANES), multiplied, and copied back.

    Args:
        rows, shapes: Those of the axis's `Fibres`. `shapes`, (S, 2), holds each length of fibre and
            how many fibres have it.
        matrix: T, of which a fibre uses the leading lower triangle. Any further rows of a fibre
            are left as they are.
        saved: Empty, or a table that receives every tile before it is multiplied.
        gradient: Empty, unless this is a backward pass. `saved` is then read instead of written,
            and the derivative in T is added here.
        work, pairs: From `sweep_memory`.
    """
    offset, done = 0, 0
    for shape in range(len(shapes)):
        length, count = min(shapes[shape, 0], len(matrix)), shapes[shape, 1]
        own, out = rows[offset : offset + length * count], work[length : 2 * length]
        offset += shapes[shape, 0] * count
        fibre, column = 0, start
        for first in range(0, count * (stop - start), LANES):
            lanes = min(LANES, count * (stop - start) - first)
            for lane in range(lanes):
                pairs[lane, 0], pairs[lane, 1] = fibre, column
                fibre, column = (fibre, column + 1) if column + 1 < stop else (fibre + 1, start)
            saved_tile = saved[done : done + length]
            done += length
            tile = saved_tile if len(saved_tile) and not len(gradient) else work[:length]
            for node in range(length if lanes < LANES else 0):
                store(tile, node, 0.0)
            _move(values, own, count, pairs[:lanes], tile, np.bool_(False))
            if len(gradient):
                # A backward pass multiplies by the transpose of the forward pass's matrix.
                left, right = (tile, saved_tile) if transposed else (saved_tile, tile)
                _accumulate(left, right, gradient)
            _multiply(matrix, transposed, tile, out)
            _move(values, own, count, pairs[:lanes], out, np.bool_(True))


def sweep_memory(longest: int) -> tuple[Floats, Integers]:
    """The last two arguments of `sweep_axis`, for fibres up to this length."""
    return new_table(2 * longest, (LANES,)), np.empty((LANES, 2), np.int64)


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
    """Add the lower triangle of left rightᵀ to `gradient`."""
    for i in range(len(left)):
        for j in range(i + 1):
            gradient[i, j] += total(load(left, i) * load(right, j))


@kernel
def add_along_axis(
    per_row: Floats, rows: Integers, shapes: Integers, per_node: Floats, transposed: bool
) -> None:
    """Add to each entry of `per_row`, (N,), the entry of `per_node` for that row's node, if any.

    If `transposed`, add to each node's entry the entries of all its rows instead.
    """
    offset = 0
    for shape in range(len(shapes)):
        count = shapes[shape, 1]
        for node in range(min(shapes[shape, 0], len(per_node))):
            number = per_node[node]
            for row in rows[offset + node * count :][:count]:
                if transposed:
                    number += per_row[row]
                else:
                    per_row[row] += number
            per_node[node] = number
        offset += shapes[shape, 0] * count


@kernel
def stretched(
    template: Floats, split: int, rows: int, columns: int, x: Floats, product: Floats
) -> None:
    """Fill `product`, (C, any), with a `Stretched` template times each row of x, (C, any).

    The lanes hold `LANES` periods of the interior, or the terms of one entry near the ends.

    Args:
        split, rows, columns: The first of the template's middle rows, and the shape of one period.
    """
    height, width = template.shape
    periods, length = (product.shape[1] - height) // rows, x.shape[1] // columns + LANES
    padded, results = np.zeros((height, width + -width % LANES)), np.empty((1, LANES))
    whole, phases = np.zeros(x.shape[1] + LANES), np.zeros((columns, length))
    for row in range(height):
        for k in range(width):
            padded[row, k] = template[row, k]
    for c in range(len(x)):
        # Dealing x into phases makes a term's entries for consecutive periods adjacent.
        for i in range(x.shape[1]):
            whole[i] = x[c, i]
        for phase in range(columns):
            for i in range((x.shape[1] - phase + columns - 1) // columns):
                phases[phase, i] = x[c, i * columns + phase]
        for row in range(height):
            period, terms = periods * (row >= split), full(0.0, results)
            for k in range(0, width, LANES):
                weights = adjacent(padded, row * padded.shape[1] + k)
                terms = fma(weights, adjacent(whole, period * columns + k), terms)
            product[c, row + period * rows] = total(terms)
        for first in range(0, periods, LANES):
            for row in range(split, split + rows):
                terms = full(0.0, results)
                for phase in range(columns):
                    start = phase * length + first
                    for k in range(phase, width, columns):
                        terms, start = (
                            fma(adjacent(phases, start), template[row, k], terms),
                            start + 1,
                        )
                store(results, 0, terms)
                for lane in range(min(LANES, periods - first)):
                    product[c, row + (first + lane) * rows] = results[0, lane]


@kernel
def bisect(coarse: Floats, units: Floats, maps: Floats, states: Floats) -> None:
    """Fill `states`, (C, n, q + 1), from those at every second node, which are `coarse` × `units`.

    `maps` are a level's `Templates.bisectors`, and act on `coarse`.
    """
    count, old, size = coarse.shape
    first = states.shape[1] // (2 * old)  # The first old node: 1 if the ends are new, or else 0.
    for c in range(count):
        for k in range(size):
            for i in range(old):
                states[c, first + 2 * i, k] = units[k] * coarse[c, i, k]
            for i in range(old - 1):
                between = 0.0
                for m in range(size):
                    between += maps[0, k, m] * coarse[c, i, m] + maps[1, k, m] * coarse[c, i + 1, m]
                states[c, first + 2 * i + 1, k] = between
            if first:
                after = before = 0.0
                for m in range(size):
                    after += maps[2, k, m] * coarse[c, old - 1, m]
                    before += maps[3, k, m] * coarse[c, 0, m]
                states[c, 2 * old, k], states[c, 0, k] = after, before
