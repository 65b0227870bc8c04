"""Checks on the parts of a design."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpsparse._checks import as_float64, per_axis
from gpsparse.grids.index_set import IndexSet
from gpsparse.grids.rules import Rule

SIZE_LIMIT = 20_000_000
_COORDINATES_PER_POINT = 50


def require_size(points: float, dim: int, size_limit: float, exact: bool = True) -> None:
    """Refuse a design whose points, or their coordinates, would be too many."""
    if points > size_limit or points * dim > _COORDINATES_PER_POINT * size_limit:
        size = f"{points:,.0f}" if points < 1e15 else f"{points:.3g}"
        raise ValueError(
            f"A design may have at most size_limit={size_limit:,.0f} points and "
            f"{_COORDINATES_PER_POINT} times as many coordinates; this one has "
            f"{'' if exact else 'more than '}{size} points in {dim} dimensions. Lower the level, "
            "raise the penalties or weights, or pass a larger `size_limit`."
        )


def checked_box(lower: Any, upper: Any, dim: int) -> NDArray[np.float64]:
    """The box as (2, d)."""
    box = np.stack([per_axis(lower, dim, "lower"), per_axis(upper, dim, "upper")])
    if (box[0] >= box[1]).any():
        axis = int((box[0] >= box[1]).argmax())
        raise ValueError(
            f"The box needs lower < upper on every axis; got lower={box[0, axis]:g} and "
            f"upper={box[1, axis]:g} on axis {axis}. Swap them, or leave out an input that is "
            "fixed."
        )
    return box


def checked_index_set(levels: Any, rule: Rule, size_limit: float) -> IndexSet:
    """An index set from a user's levels, ordered so that every block follows its parents."""
    values = as_float64(levels, "levels").cpu().numpy()
    if values.ndim != 2 or values.size == 0:
        raise ValueError(
            f"`levels` needs shape (S, d), one multi-index per row; got {values.shape}. "
            "For example: [[0, 0], [1, 0], [0, 1]]."
        )
    whole = (values >= 0) & (values == values.round()) & np.isfinite(values)
    if not whole.all():
        row = int((~whole).any(1).argmax())
        raise ValueError(
            f"`levels` needs non-negative integers; got {values[row].tolist()} in row {row}. "
            "Count each axis's refinements from 0."
        )
    added = rule.counts(int(values.max()))
    levels = values.astype(np.int16)
    require_size(added.astype(np.float64)[levels].prod(1).sum(), levels.shape[1], size_limit)

    index_set = IndexSet(levels, added)
    repeated = index_set.find(index_set.keys) != np.arange(len(levels))
    if repeated.any():
        raise ValueError(
            f"`levels` needs distinct rows; {levels[repeated.argmax()].tolist()} appears more than "
            "once. Remove the copies."
        )
    blocks, axes, parents = index_set.parents()
    if (parents < 0).any():
        at = parents.argmin()
        child = levels[blocks[at]]
        parent = child - (np.arange(len(child)) == axes[at])
        raise ValueError(
            f"`levels` needs a downward-closed set; it has {child.tolist()} but not "
            f"{parent.tolist()}. Add the missing index, or remove the one above it."
        )
    if (parents > blocks).any():
        return IndexSet(levels[np.argsort(levels.sum(1), kind="stable")], added)
    return index_set
