"""Working out the rule, box and index set of a design from its points alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpsparse._checks import as_float64, require_finite
from gpsparse.grids.index_set import checked_index_set, hash_rows, hash_weights
from gpsparse.grids.layout import Box, Floats, Layout
from gpsparse.grids.matching import (
    DesignMismatch,
    describe,
    in_order_of,
    nearest_nodes,
    node_indices,
)
from gpsparse.grids.rules import NAMED_RULES, Rule, RuleLike, as_rule

# A box inferred from rounded points is itself a little off.
_SLACK = 3


class _AxisFit(NamedTuple):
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
    given = None if lower is None else Box.checked(lower, upper, x.shape[1])
    boxes = [None] * x.shape[1] if given is None else list(zip(given.lower, given.upper))

    columns = [np.unique(column, return_counts=True) for column in x.T]
    candidates: list[tuple[int, int, Rule, list[_AxisFit]]] = []
    for candidate in NAMED_RULES.values() if rule is None else [as_rule(rule)]:
        fits = [
            min(_axis_fits(*column, candidate, box), key=lambda fit: fit.faults)
            for column, box in zip(columns, boxes)
        ]
        candidates.append((sum(fit.faults for fit in fits), len(candidates), candidate, fits))
    _, _, rule, fits = min(candidates)

    box = Box(*np.array([(fit.lower, fit.upper) for fit in fits]).T)
    added = rule.counts(max(fit.top for fit in fits))
    nodes = [box.place(axis, rule.nodes(fit.top)) for axis, fit in enumerate(fits)]
    try:
        indices = node_indices(x, nodes, _SLACK)
        levels = np.searchsorted(np.cumsum(added), indices, side="right")
        index_set = checked_index_set(_closure(x, levels, added), rule, np.inf)
        return in_order_of(x, indices, Layout(index_set, box, np.zeros(index_set.dim)))
    except DesignMismatch as fault:
        raise ValueError(
            f"`x` needs to be a complete sparse grid, but with the {rule.name} rule {fault}. "
            "Correct that row, or pass `lower`, `upper` and `rule` if they were inferred wrongly. "
            'For a failed run, keep its point, set its value to NaN and use missing="ignore".'
        ) from None


def _axis_fits(
    values: Floats, counts: np.ndarray, rule: Rule, box: tuple[float, float] | None
) -> Iterator[_AxisFit]:
    """Candidate levels and boxes for one axis, allowing for a few missing or stray values."""
    # Copies of a node that were rounded differently count once.
    distinct = 1 + np.count_nonzero(np.diff(values) > 2e-7 * np.abs(values).max())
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
            matched = nearest_nodes(values, placed, _SLACK)
            unseen = size - len(np.unique(matched[matched >= 0]))
            # The first node is the most frequent one.
            misplaced = counts[matched == 0].sum() < counts.max() - 1
            yield _AxisFit(counts[matched < 0].sum() + unseen + misplaced, top, lower, upper)


def _boxes(values: Floats, counts: np.ndarray, nodes: Floats) -> Iterator[tuple[float, float]]:
    """Boxes that put one of the outermost nodes on one of the outermost values, at both ends."""
    if len(nodes) == 1 or len(values) == 1:
        centre = values[counts.argmax()] - nodes[len(nodes) // 2]
        yield centre - 0.5, centre + 0.5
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
        absent = blocks[children[where]] - np.eye(blocks.shape[1], dtype=int)[axes[where]]
        blocks, keys = np.concatenate([blocks, absent]), np.append(keys, parents[where])
