"""Kronecker products of triangular matrices, restricted to a downward-closed set."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gpsparse.grids.index_set import Fibres, IndexSet

# Wide right-hand sides are swept in slabs of about this many entries, to bound temporaries.
SLAB_ENTRIES = 2**22


def sweep(index_set: IndexSet, values: Tensor, apply: Callable[[int, Tensor], Tensor]) -> Tensor:
    """Transform every fibre of `values`, (N, C), one axis after another.

    `apply(axis, x)` receives all fibres of one length as x, (length, count × C). If it multiplies
    by the leading block of a unit lower triangular Tⱼ, the result is R (T₁ ⊗ … ⊗ T_d) Rᵀ values,
    where R selects the design from the full grid: triangular factors never need a row that a
    downward-closed set lacks. The same holds if every Tⱼ is upper triangular.

    Cost: one gather, one scatter and a few matrix products per axis. Lone rows are not touched.
    """
    return _sweep(index_set.fibres, values, apply)


def _sweep(
    along: Sequence[Fibres], values: Tensor, apply: Callable[[int, Tensor], Tensor]
) -> Tensor:
    size, columns = values.shape
    if columns == 0 or not along:
        return values
    # Indexing a vector is several times faster than indexing a one-column matrix.
    result = values.clone(memory_format=torch.contiguous_format).squeeze(1)
    for axis, rows, shapes in along:
        rows = rows.to(values.device)
        groups = result.index_select(0, rows).split([length * count for length, count in shapes])
        updated = [
            apply(axis, group.view(length, -1)).reshape(group.shape)
            for group, (length, _) in zip(groups, shapes)
        ]
        result.index_copy_(0, rows, updated[0] if len(updated) == 1 else torch.cat(updated))
    return result.view(size, columns)


def sweep_in_slabs(
    index_set: IndexSet, values: Tensor, apply: Callable[[int, Tensor], Tensor]
) -> Tensor:
    """`sweep`, for an `apply` that treats all columns alike."""
    return sweep_along(index_set.fibres, values, apply)


def sweep_along(
    along: Sequence[Fibres], values: Tensor, apply: Callable[[int, Tensor], Tensor]
) -> Tensor:
    """The same along some of the axes. Sweeps along different axes commute."""
    slabs = values.split(max(SLAB_ENTRIES // len(values), 1), dim=1)
    results = [_sweep(along, slab, apply) for slab in slabs]
    return results[0] if len(results) == 1 else torch.cat(results, dim=1)


def excluded_sum(index_set: IndexSet, increments: list[Tensor]) -> Tensor:
    """Σ over m ∉ I of ∏ⱼ Δⱼ(mⱼ), an infinite sum, by recursion over the set's decision diagram.

    Args:
        increments: Per axis, (top + 2, ...): Δⱼ(0), ..., Δⱼ(top), then the sum of all the rest.

    Nothing is subtracted, so positive terms keep their relative accuracy. The cost follows the
    size of the diagram, not N.
    """
    last = increments[-1][-1]
    sums = torch.stack([torch.ones_like(last), torch.zeros_like(last)])
    for children, increment in zip(reversed(index_set.diagram), reversed(increments)):
        terms = sums.index_select(0, children.flatten().to(last.device))
        sums = (terms.view(*children.shape, *last.shape) * increment).sum(1)
    return sums[1]
