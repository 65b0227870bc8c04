"""Recognising a sparse grid in the rows of a matrix, which may be shuffled or rounded.

`Matcher` looks for a design that is known, as a kernel must when GPyTorch hands it training inputs.
`infer_layout` works out an unknown one, with its box and rule, for `SparseGrid.from_points`. Both
take each coordinate to its nearest node, and then compare rows of node numbers by their hashes.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._checks import as_float64, require_finite
from gpsparse.grids.index_set import Integers, checked_index_set, hash_rows, hash_weights
from gpsparse.grids.layout import Layout
from gpsparse.grids.rules import NAMED_RULES, Rule, RuleLike, as_rule
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.labels import by_label, labels_of
from gpsparse.inputs.space import Box, Inputs
from gpsparse.tables import folded

# Six significant digits move a number by at most 5e-6 of itself.
_SIX_DIGITS = 6e-6
# Beyond this share of an axis's width, a rounded node cannot be told from another design's.
_COARSEST = 1e-3
# A box inferred from rounded points is itself a little off, so tolerances grow by this factor.
_SLACK = 3


class DesignMismatch(ValueError):
    """The rows are not a design's points. The message names the first that is at fault."""


class Matcher:
    """Finds one design, shuffled, rounded or mapped to the unit cube. It keeps its last match."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._last: tuple[Tensor, Layout] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Matcher, (self._layout,)

    def __call__(self, x: Tensor) -> Layout:
        """The layout whose `points` are the rows of x, (n, d). O(1) for `grid.points` itself.

        Raises:
            DesignMismatch: Naming a row that is missing, duplicated or stray.
        """
        layout = self._layout
        if x.device.type == "cpu" and x.is_set_to(layout.points):
            return layout
        x, last = x.detach().cpu(), self._last
        if x.dtype == torch.float64 and torch.equal(x, layout.points):
            return layout
        if last is None or not torch.equal(x, last[0]):
            with torch.inference_mode(False):
                last = self._last = x.clone(), self._match(x.double().numpy())
        return last[1]

    def _match(self, x: Floats) -> Layout:
        faults = []
        for box in self._boxes():
            placed = replace(self._layout, inputs=box)
            try:
                return in_order_of(x, node_indices(x, placed.placed_nodes(), box.width), placed)
            except DesignMismatch as fault:
                faults.append(fault)
        raise faults[0]

    def _boxes(self) -> Iterator[Inputs]:
        """The design's box, and its images under BoTorch's `Normalize`, given or learned."""
        layout, box = self._layout, self._layout.inputs
        yield box
        if any(box.coordinate_distributions):
            # Matching on the unit cube would silently replace these distributions by uniform ones.
            return
        yield Box(np.zeros(layout.dim), np.ones(layout.dim))
        low, high = np.array([(nodes.min(), nodes.max()) for nodes in layout.nodes]).T
        stretched = (np.array([[-0.5], [0.5]]) - low) / np.where(high > low, high - low, 1)
        yield Box(*np.where(high > low, stretched, [box.lower, box.upper]))


def rounding_of(values: Floats) -> float:
    """The most that writing numbers with the digits these show, or as float32, can move them."""
    values = np.unique(values[np.isfinite(values)])
    largest = np.abs(values).max(initial=0)
    single = largest < np.finfo(np.float32).max and np.array_equal(
        values, values.astype(np.float32)
    )
    # Only 14 digits are counted, because converting units disturbs the last few of a double.
    text = [str(np.float32(value)) if single else f"{value:.14g}" for value in values]
    written = [Decimal(number).normalize() for number in text if float(number)]
    if not written:
        return 0.0
    digits = max(len(number.as_tuple().digits) for number in written)
    last_place = max(number.adjusted() for number in written) - digits + 1
    return 10.0**last_place / 2 + largest * (2**-24 if single else 1e-15)


def nearest_nodes(column: Floats, nodes: Floats, width: float, slack: float = 1) -> Integers:
    """The node that each value stands for, or -1 if none is within `slack` times rounding."""
    nearest, offsets, gap = _nearest(column, nodes)
    six_digits, coarsest = _SIX_DIGITS * np.abs(nodes).max(), _COARSEST * width
    # Offsets this small are always accepted: the points may have been rounded and then rescaled.
    tolerance = min(max(six_digits, _SIX_DIGITS / 10), coarsest)
    if (offsets > slack * tolerance).any():
        tolerance = max(tolerance, min(rounding_of(column), max(six_digits, coarsest)))
    return np.where(offsets <= min(slack * tolerance, gap / 4), nearest, -1)


def _nearest(column: Floats, nodes: Floats) -> tuple[Integers, Floats, float]:
    """Each value's nearest node and distance from it, and the least distance between nodes."""
    order = np.argsort(nodes)
    ordered = nodes[order]
    nearest = order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, column)]
    return nearest, np.abs(column - nodes[nearest]), np.diff(ordered).min(initial=np.inf)


def too_coarse(axis: int, rounding: float) -> str:
    """The part of a message that says that an axis has too few digits, and what to do."""
    return (
        f"axis {axis} is rounded to steps of {2 * rounding:.0e}, too few digits to identify its "
        "nodes (write the points with '%.17g', or pair the values with the original `grid.points`)"
    )


def describe(point: Floats) -> str:
    """A point as short text, for a message."""
    return np.array2string(point, separator=", ", threshold=12, formatter={"all": "{:.7g}".format})


def node_indices(
    x: Floats, nodes: list[Floats], widths: Floats, slack: float = 1
) -> NDArray[np.int32]:
    """For each coordinate of x, (N, d), which of its axis's nodes it is."""
    indices = np.empty(x.shape, dtype=np.int32)
    for axis, (column, candidates) in enumerate(zip(x.T, nodes)):
        indices[:, axis] = nearest_nodes(column, candidates, widths[axis], slack)
        if indices[:, axis].min() < 0:
            row, rounding = int(indices[:, axis].argmin()), rounding_of(column)
            fault = (
                f"row {row} is a stray point: its coordinate {x[row, axis]:.15g} on axis {axis} is "
                "not a node"
            )
            if _nearest(column, candidates)[1].max() <= slack * rounding:
                fault += f", or {too_coarse(axis, rounding)}"
            raise DesignMismatch(fault)
    return indices


def in_order_of(x: Floats, indices: NDArray[np.int32], layout: Layout) -> Layout:
    """The layout, with its rows ordered as those of x, whose `node_indices` are `indices`."""
    numbers = [np.arange(len(nodes), dtype=np.int32) for nodes in layout.nodes]
    wanted = layout.index_set.tabulate(numbers).numpy()
    if np.array_equal(wanted, indices):
        return replace(layout, order=None)
    keys, wanted_keys = hash_rows(indices), hash_rows(wanted)
    order = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    if len(repeats):
        first, second = order[repeats[0] : repeats[0] + 2]
        raise DesignMismatch(f"row {second} is a duplicate of row {first}, {describe(x[first])}")
    rows = order[np.searchsorted(keys[order], wanted_keys).clip(max=len(x) - 1)]
    found = keys[rows] == wanted_keys
    if found.sum() < len(x):
        row = np.setdiff1d(order, rows[found])[0]
        raise DesignMismatch(f"row {row} is a stray point: {describe(x[row])} is not in the design")
    if not found.all():
        lost = int(found.argmin())
        point = np.array([nodes[i] for nodes, i in zip(layout.placed_nodes(), wanted[lost])])
        raise DesignMismatch(
            f"the point {describe(point)}, row {lost} of the design, is missing "
            f"({(~found).sum()} missing in all)"
        )
    return replace(layout, order=torch.from_numpy(rows))


class _AxisFit(NamedTuple):
    """A guess at one axis's highest level and ends, and how many values or nodes it leaves over."""

    faults: int
    top: int
    lower: float
    upper: float


def infer_layout(points: Any, lower: Any, upper: Any, rule: RuleLike | None) -> Layout:
    """The layout of `points`, (N, d), in their row order. Unknown arguments are None."""
    tensor = as_float64(points, "x").detach().cpu()
    tensor = tensor[:, None] if tensor.ndim == 1 else tensor
    if tensor.ndim != 2 or tensor.numel() == 0:
        raise ValueError(f"`x` needs shape (N, d), one point per row; got {tuple(tensor.shape)}.")
    require_finite(tensor, "x", "Remove the rows that are not points.")
    if (lower is None) != (upper is None):
        raise ValueError("The box needs both `lower` and `upper`, or neither; got only one.")
    x = tensor.numpy()
    if _is_scattered(x):
        raise ValueError(
            f"`x` needs to be a sparse grid, whose points share their coordinates; these "
            f"{len(x):,} points are scattered. Use `gpsparse.fit_runs(x, y)`, which takes any runs."
        )
    names = _column_names(points, x.shape[1])
    if names is not None:
        lower, upper = (by_label(end, names, "lower", named=False) for end in (lower, upper))
    given = None if lower is None else Box.checked(lower, upper, x.shape[1])
    boxes = [None] * x.shape[1] if given is None else list(zip(given.lower, given.upper))

    columns = [np.unique(column, return_counts=True) for column in x.T]
    candidates: list[tuple[int, int, Rule, list[_AxisFit]]] = []
    for candidate in NAMED_RULES.values() if rule is None else [as_rule(rule)]:
        fits = [_best_fit(*column, candidate, box) for column, box in zip(columns, boxes)]
        candidates.append((sum(fit.faults for fit in fits), len(candidates), candidate, fits))
    _, _, rule, fits = min(candidates)

    box = Box(*np.array([(fit.lower, fit.upper) for fit in fits]).T)
    added = rule.counts(max(fit.top for fit in fits))
    nodes = [box.place(axis, rule.nodes(fit.top)) for axis, fit in enumerate(fits)]
    try:
        indices = node_indices(x, nodes, box.width, _SLACK)
        if given is None:
            axes = zip(x.T, indices.T, fits)
            ends = [_unrounded(values, rule.nodes(fit.top)[i], fit) for values, i, fit in axes]
            box = Box(*np.array(ends).T)
        levels = np.searchsorted(np.cumsum(added), indices, side="right")
        index_set = checked_index_set(_closure(x, levels, added), rule, np.inf)
        box = Box(box.lower, box.upper, names)
        return in_order_of(x, indices, Layout(index_set, box, np.zeros(index_set.dim)))
    except DesignMismatch as fault:
        raise ValueError(
            f"`x` needs to be a complete sparse grid, but with the {rule.name} rule {fault}. "
            "Correct that row, or pass `lower`, `upper` and `rule` if they were inferred wrongly. "
            f"{_rounding_hint(columns, fault)}"
            'For a failed run, keep its point, set its value to NaN and use missing="ignore". '
            "For runs that are not a sparse grid, use `gpsparse.fit_runs(x, y)`."
        ) from None


def _column_names(points: Any, dim: int) -> list[str] | None:
    """A table's labels, if they can serve as the names of its inputs."""
    labels = labels_of(points) or []
    usable = {folded(label) for label in labels if isinstance(label, str)}
    return list(map(str, labels)) if len(usable) == dim and np.ndim(points) == 2 else None


def _is_scattered(x: Floats) -> bool:
    """Whether the rows are plainly no sparse grid, so that no rule or box need be tried.

    In a sparse grid, a point differs from some other along one axis only. So at most one of its
    values is shared with no other row. Points are scattered if most have two such values.
    """
    own_values = np.zeros(len(x), dtype=np.int64)
    for column in x.T:
        order = np.argsort(column)
        # The mean gap is ptp / N. Rounded copies of one node lie far closer together than that.
        least = max(0.01 * np.ptp(column) / len(x), 2e-7 * np.abs(column).max())
        apart = np.diff(column[order]) > least
        own_values[order] += np.append(True, apart) & np.append(apart, True)
    return len(x) > 1 and bool((own_values >= 2).mean() > 0.5)


def _rounding_hint(columns: list[tuple[Floats, np.ndarray]], fault: DesignMismatch) -> str:
    """A sentence that suggests too few digits, if that could be what lies behind another fault."""
    if "digits" in str(fault) or "is missing" in str(fault):
        return ""
    roundings = np.array([rounding_of(values) for values, _ in columns])
    # A lone value may be all that rounding has left of an axis.
    gaps = [np.diff(values).min() if len(values) > 1 else abs(values[0]) for values, _ in columns]
    coarseness = roundings / np.maximum(gaps, np.finfo(float).tiny)
    axis = int(coarseness.argmax())
    if coarseness[axis] < 1e-3:
        return ""
    return f"If the points came through text, perhaps {too_coarse(axis, roundings[axis])}. "


def _unrounded(values: Floats, nodes: Floats, fit: _AxisFit) -> tuple[float, float]:
    """The box with the shortest decimals among those whose `nodes`, (N,), round to `values`."""
    values, first = np.unique(values, return_index=True)
    shares = nodes[first] + 0.5

    def error(lower: float, upper: float) -> float:
        return np.abs(lower + (upper - lower) * shares - values).max()

    if fit.top == 0 or error(fit.lower, fit.upper) <= 1e-14 * np.abs(values).max():
        return fit.lower, fit.upper
    width, start = np.polyfit(shares, values - fit.lower, 1)
    fitted, rounding = (fit.lower + start, fit.lower + start + width), rounding_of(values)
    places = range(-math.ceil(math.log10(width)), -math.floor(math.log10(rounding)))
    for decimals in sorted(product(places, places), key=sum):
        lower, upper = (round(float(end), count) for end, count in zip(fitted, decimals))
        if error(lower, upper) <= rounding:
            return lower, upper
    return fitted


def _best_fit(
    values: Floats, counts: np.ndarray, rule: Rule, box: tuple[float, float] | None
) -> _AxisFit:
    """The guess with the fewest faults, for an axis with these distinct values and their counts."""
    # In a narrow box far from zero, all nodes would also pass for rounded copies of one.
    several = np.ptp(values) > 1e-14 * np.abs(values).max()
    fits = _axis_fits(values, counts, rule, box)
    return min(fits, key=lambda fit: (fit.faults, several and fit.top == 0))


def _axis_fits(
    values: Floats, counts: np.ndarray, rule: Rule, box: tuple[float, float] | None
) -> Iterator[_AxisFit]:
    """Candidate levels and boxes for one axis, allowing for a few missing or stray values."""
    # Copies of a node that were rounded differently count once.
    apart = min(2e-7 * np.abs(values).max(), 0.01 * np.ptp(values) / len(values))
    distinct = 1 + np.count_nonzero(np.diff(values) > apart)
    size = 0
    for top in range(rule.max_level + 1):
        previous, size = size, size + rule.count(top)
        if previous > distinct + 1:
            return
        if size + max(rule.count(top), 3) < distinct and top < rule.max_level:
            continue
        nodes = rule.nodes(top)
        for lower, upper in _boxes(values, counts, np.sort(nodes)) if box is None else [box]:
            placed = Box(np.array([lower]), np.array([upper])).place(0, nodes)
            matched = nearest_nodes(values, placed, upper - lower, _SLACK)
            unseen = size - len(np.unique(matched[matched >= 0]))
            # The first node is the most frequent one.
            misplaced = counts[matched == 0].sum() < counts.max() - 1
            yield _AxisFit(counts[matched < 0].sum() + unseen + misplaced, top, lower, upper)


def _boxes(values: Floats, counts: np.ndarray, nodes: Floats) -> Iterator[tuple[float, float]]:
    """Boxes that put one of the outermost nodes on one of the outermost values, at both ends."""
    if len(nodes) == 1 or len(values) == 1:
        centre = values[counts.argmax()] - nodes[len(nodes) // 2]
        # A width of 1, unless that would be lost in rounding.
        half = max(0.5, 1e-9 * abs(centre))
        yield centre - half, centre + half
        return
    ends = ((0, 0), (1, 0), (0, 1))
    for low_value, low_node in ends:
        for high_value, high_node in ends:
            span = values[-1 - high_value] - values[low_value]
            share = nodes[-1 - high_node] - nodes[low_node]
            if span > 0 and share > 0:
                lower = values[low_value] - span / share * (nodes[low_node] + 0.5)
                yield lower, lower + span / share


def _closure(x: Floats, levels: np.ndarray, added: np.ndarray) -> np.ndarray:
    """The downward-closed set that best explains points with these levels, (N, d)."""
    keys, first, counts = np.unique(hash_rows(levels), return_index=True, return_counts=True)
    blocks = levels[first]
    sparse = 2 * counts < added[blocks].astype(np.float64).prod(1)
    if sparse.any():
        row = first[sparse.argmax()]
        raise DesignMismatch(
            f"row {row} is a stray point: most of the points that belong with {describe(x[row])} "
            "are missing"
        )
    while True:
        children, axes = np.nonzero(blocks)
        parents = keys[children] - hash_weights(blocks.shape[1])[axes]
        new, where = np.unique(parents, return_index=True)
        where = where[~np.isin(new, keys)]
        if len(where) == 0:
            return blocks
        absent = blocks[children[where]]
        absent[np.arange(len(where)), axes[where]] -= 1
        blocks, keys = np.concatenate([blocks, absent]), np.append(keys, parents[where])
