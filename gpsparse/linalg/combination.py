"""The paper's Algorithm 1: K⁻¹y as a signed sum of solves on full sub-grids."""

import numpy as np
import torch
from torch import Tensor

from gpsparse.grids.index_set import IndexSet, Integers, hash_weights, ragged_arange
from gpsparse.linalg.factor import GridFactor


def combination_solve(factor: GridFactor, values: Tensor) -> Tensor:
    """Σₘ b(m) Rₘᵀ (⊗ⱼ Kⱼ(mⱼ)⁻¹) Rₘ y, for y of shape (N, C).

    Equal to H⁻ᵀD⁻¹H⁻¹y, whose sweeps do once the work that these sub-grids share.
    """
    index_set = factor.index_set
    coefficients = index_set.combination_coefficients()
    weights = torch.zeros_like(values)
    for block in np.flatnonzero(coefficients):
        axes = np.flatnonzero(index_set.levels[block])
        levels = index_set.levels[block, axes]
        rows = torch.from_numpy(_subgrid_rows(index_set, axes, levels)).to(values.device)
        local = values[rows]
        for axis, size in zip(axes, index_set.axis_sizes[levels].tolist()):
            along = factor.axes.factors[axis]
            surpluses = along.hierarchize(local.reshape(size, -1))
            # Transposing brings the next axis to the front.
            local = along.hierarchize_transposed(surpluses / along.log_pivots[:size, None].exp()).T
        local = local.reshape(values.shape[1], -1).T if len(axes) else local
        weights.index_add_(0, rows, local, alpha=int(coefficients[block]))
    return weights


def _subgrid_rows(index_set: IndexSet, axes: Integers, levels: Integers) -> Integers:
    """The rows of the full grid with these levels, the last axis varying fastest."""
    keys, positions = np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int64)
    for axis, top in zip(axes, levels):
        level, position = ragged_arange(index_set.added[: top + 1])
        keys = (keys[:, None] + level * hash_weights(index_set.dim)[axis]).ravel()
        positions = (positions[:, None] * index_set.added[level] + position).ravel()
    return index_set.offsets[index_set.find(keys)] + positions
