"""Matching the rows of a matrix to the points of a design."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.grids.index_set import IndexSet, Integers, hash_rows

Floats = NDArray[np.float64]

# Six significant digits move a number by at most 5e-6 of itself.
_ROUNDING = 6e-6


class DesignMismatch(ValueError):
    """The rows are not a design's points. The message names the first that is at fault."""


def place(nodes: Floats, box: Floats) -> Tensor:
    """Nodes on [-1/2, 1/2], (n,), in the units of each axis of a box: (d, n)."""
    lower, upper = box[:, :, None]
    inside = ((lower + upper) / 2 + (upper - lower) * nodes).clip(lower, upper)
    return torch.from_numpy(np.where(nodes == -0.5, lower, np.where(nodes == 0.5, upper, inside)))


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


def match_rows(
    x: Floats, indices: NDArray[np.int32], index_set: IndexSet, nodes: Tensor
) -> Tensor | None:
    """The row of x that holds each of the index set's points, or None if the orders agree.

    Args:
        x, indices: The rows, and their `node_indices`.
        nodes: (d, n) the nodes of each axis, for messages.
    """
    numbers = torch.arange(nodes.shape[1], dtype=torch.int32).expand(nodes.shape)
    wanted = index_set.tabulate(numbers).numpy()
    if np.array_equal(wanted, indices):
        return None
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
        point = nodes.numpy()[np.arange(len(nodes)), wanted[lost]]
        raise DesignMismatch(
            f"the point {describe(point)}, row {lost} of the design, is missing "
            f"({(~found).sum()} missing in all)"
        )
    return torch.from_numpy(rows)
