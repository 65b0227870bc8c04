"""Deciding whether a matrix holds the points of a known design."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.matching import DesignMismatch, Floats, match_rows, node_indices, place


class Recogniser:
    """Recognises one design, shuffled, rounded or mapped to the unit cube. Keeps its last hit."""

    def __init__(self, grid: SparseGrid) -> None:
        self._grid = grid
        self._last: tuple[Tensor, SparseGrid] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Recogniser, (self._grid,)

    def __call__(self, x: Tensor) -> SparseGrid:
        """The design whose `points` are the rows of x, (n, d). O(1) for `grid.points` itself.

        Raises:
            DesignMismatch: Naming a row that is missing, duplicated or stray.
        """
        grid = self._grid
        if x.device.type == "cpu" and x.is_set_to(grid.points):
            return grid
        x = x.detach().cpu()
        if x.dtype == torch.float64 and torch.equal(x, grid.points):
            return grid
        if self._last is None or not torch.equal(x, self._last[0]):
            with torch.inference_mode(False):
                self._last = x.clone(), self._match(x.double().numpy())
        return self._last[1]

    def _match(self, x: Floats) -> SparseGrid:
        grid, faults = self._grid, []
        sizes = grid._index_set.axis_sizes[grid._index_set.tops]
        for box in self._boxes():
            nodes = place(grid._nodes, box)
            own_nodes = [row[:size] for row, size in zip(nodes.numpy(), sizes)]
            try:
                order = match_rows(x, node_indices(x, own_nodes), grid._index_set, nodes)
            except DesignMismatch as fault:
                faults.append(fault)
            else:
                return grid._placed(box, order)
        raise faults[0]

    def _boxes(self) -> Iterator[Floats]:
        """The design's box, and its images under BoTorch's `Normalize`, given or learned."""
        grid = self._grid
        yield grid._box
        yield np.array([[0.0], [1.0]]).repeat(grid.dim, 1)
        last = grid._index_set.axis_sizes[grid._index_set.tops] - 1
        low, high = (f.accumulate(grid._nodes)[last] for f in (np.minimum, np.maximum))
        stretched = (np.array([[-0.5], [0.5]]) - low) / np.where(last > 0, high - low, 1)
        yield np.where(last > 0, stretched, grid._box)
