"""Matching the rows of a matrix to the points of a known design."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.grids.index_set import Integers, hash_rows
from gpsparse.grids.layout import Box, Floats, Layout

# Six significant digits move a number by at most 5e-6 of itself.
_ROUNDING = 6e-6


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
                return in_order_of(x, node_indices(x, placed.placed_nodes()), placed)
            except DesignMismatch as fault:
                faults.append(fault)
        raise faults[0]

    def _boxes(self) -> Iterator[Box]:
        """The design's box, and its images under BoTorch's `Normalize`, given or learned."""
        layout, box = self._layout, self._layout.box
        yield box
        yield Box(np.zeros(layout.dim), np.ones(layout.dim))
        low, high = np.array([(nodes.min(), nodes.max()) for nodes in layout.nodes]).T
        stretched = (np.array([[-0.5], [0.5]]) - low) / np.where(high > low, high - low, 1)
        yield Box(*np.where(high > low, stretched, [box.lower, box.upper]))


def nearest_nodes(column: Floats, nodes: Floats, slack: float = 1) -> Integers:
    """The node that each value stands for, or -1 if none is within `slack` times rounding."""
    order = np.argsort(nodes)
    ordered = nodes[order]
    nearest = order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, column)]
    # Six decimal places, rather than digits, are allowed for too.
    tolerance = slack * max(_ROUNDING * np.abs(nodes).max(), min(6e-7, 1e-3 * (np.ptp(nodes) or 1)))
    if len(nodes) > 1:
        tolerance = min(tolerance, np.diff(ordered).min() / 4)
    return np.where(np.abs(column - nodes[nearest]) <= tolerance, nearest, -1)


def describe(point: Floats) -> str:
    return np.array2string(point, separator=", ", threshold=12, formatter={"all": "{:.7g}".format})


def node_indices(x: Floats, nodes: list[Floats], slack: float = 1) -> NDArray[np.int32]:
    """For each coordinate of x, (N, d), which of its axis's nodes it is."""
    indices = np.empty(x.shape, dtype=np.int32)
    for axis, candidates in enumerate(nodes):
        indices[:, axis] = nearest_nodes(x[:, axis], candidates, slack)
        if indices[:, axis].min() < 0:
            row = int(indices[:, axis].argmin())
            raise DesignMismatch(
                f"row {row} is a stray point: its coordinate {x[row, axis]:.7g} on axis {axis} is "
                "not a node"
            )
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
