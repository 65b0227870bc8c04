"""Matching the rows of a matrix to the points of a known design."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.grids.index_set import Integers, hash_rows
from gpsparse.grids.layout import Box, Floats, Layout

# Six significant digits move a number by at most 5e-6 of itself.
_SIX_DIGITS = 6e-6
# Beyond this share of an axis's width, a rounded node cannot be told from another design's.
_COARSEST = 1e-3


class DesignMismatch(ValueError):
    """The rows are not a design's points. The message names the first that is at fault."""


class Matcher:
    """Finds one design, shuffled, rounded or mapped to the unit cube. Keeps its last hit."""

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
            placed = replace(self._layout, box=box)
            try:
                return in_order_of(x, node_indices(x, placed.placed_nodes(), box.width), placed)
            except DesignMismatch as fault:
                faults.append(fault)
        raise faults[0]

    def _boxes(self) -> Iterator[Box]:
        """The design's box, and its images under BoTorch's `Normalize`, given or learned."""
        layout, box = self._layout, self._layout.box
        yield box
        if any(box.laws):
            # A plain box would silently make the inputs uniform.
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
    # Converting units leaves dust in the last digits of a double.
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
    # So small an offset needs no explaining: the points may have been rounded and then rescaled.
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
    """The fault of points that have too few digits, and its remedy."""
    return (
        f"axis {axis} is rounded to steps of {2 * rounding:.0e}, too few digits to identify its "
        "nodes (write the points with '%.17g', or pair the values with the original `grid.points`)"
    )


def describe(point: Floats) -> str:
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
