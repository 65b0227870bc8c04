"""The separable Matérn process on one design, in the caller's units and row order."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpsparse.axes.bank import AxisBank, Sites
from gpsparse.axes.matern import matern
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.rules import Rule
from gpsparse.linalg.factor import GridFactor


class GridProcess:
    """A `GridFactor` for lengthscales (d,), with the maps to its unit box and its row order."""

    def __init__(self, grid: SparseGrid, nu: Sequence[float], lengthscale: Tensor) -> None:
        self.size = len(grid)
        lower, upper = bounds = lengthscale.new_tensor(grid._box)
        self._centre, self._width = (lower + upper) / 2, upper - lower
        self._order = None if grid._order is None else grid._order.to(lengthscale.device)
        resolution = 2 * torch.finfo(torch.float64).eps * bounds.abs().amax(0) / self._width
        index_set = grid._index_set
        self.relative_lengthscale = lengthscale / self._width
        axes = AxisBank(
            grid._nodes,
            index_set.axis_sizes,
            index_set.tops,
            nu,
            self.relative_lengthscale.log(),
            resolution,
        )
        self.factor = GridFactor(index_set, axes)

    def locate(self, x: Tensor) -> Sites:
        """Evaluate every axis at points (..., d)."""
        return self.factor.axes.locate(((x - self._centre) / self._width).movedim(-1, 0))

    def sorted(self, values: Tensor) -> Tensor:
        """Rows in the caller's order, to rows in the factor's."""
        return values if self._order is None else values.index_select(0, self._order)

    def unsorted(self, values: Tensor) -> Tensor:
        """The inverse of `sorted`."""
        if self._order is None:
            return values
        return torch.empty_like(values).index_copy(0, self._order, values)


def axis_process(rule: Rule, top: int, nu: float, relative_lengthscale: float) -> GridProcess:
    """The process on one axis of [-1/2, 1/2], up to level `top`."""
    lengthscale = torch.tensor([relative_lengthscale], dtype=torch.float64)
    return GridProcess(SparseGrid(1, top, rule=rule), [nu], lengthscale)


def correlation(left: Tensor, right: Tensor, nu: Sequence[float], lengthscale: Tensor) -> Tensor:
    """∏ⱼ φ(νⱼ, (leftⱼ − rightⱼ) / λⱼ) in float64, for three tensors that broadcast to (..., d)."""
    left, right, lengthscale = left.double(), right.double(), lengthscale.double()
    total = lengthscale.new_ones(())
    for axis, smoothness in enumerate(nu):
        difference = (left[..., axis] - right[..., axis]) / lengthscale[..., axis]
        total = total * matern(smoothness, difference)
    return total
