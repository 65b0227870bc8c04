"""What the outermost blocks of a design add to a model: a held-out test that costs no runs."""

from typing import NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse.grids.grid import SparseGrid
from gpsparse.inference.chunks import WORKING_NUMBERS
from gpsparse.inference.on_grid import GridSolver
from gpsparse.inference.solver import Solver
from gpsparse.linalg.interpolant import Interpolant
from gpsparse.models.conditioning import Training


def spread_points(grid: SparseGrid, count: int = 1024) -> Tensor:
    """Fixed quasi-random points in a design's box."""
    lower, upper = grid.bounds
    engine = torch.quasirandom.SobolEngine(grid.dim, scramble=True, seed=0)
    return lower + (upper - lower) * engine.draw(count, dtype=torch.float64)


def _mean_squares(solver: GridSolver, surpluses: Tensor, x: Tensor) -> Tensor:
    function = Interpolant(solver.factor, surpluses)
    chunks = x.split(max(WORKING_NUMBERS // function.width, 1))
    return torch.cat([function(solver.process.locate(chunk)) for chunk in chunks]).square().mean(0)


class OuterChange(NamedTuple):
    """Per output, mean squares over the box of the outermost blocks' part of the posterior mean.

    Those are the blocks with none above them.

    Attributes:
        seen: For the data: about the squared error that the model would have without those blocks.
        expected: What the prior expects that to be.
        amplification: For independent errors of unit variance in place of the data.
    """

    seen: Tensor
    expected: Tensor
    amplification: Tensor


@torch.no_grad()
def outer_change(model: ExactGP) -> OuterChange:
    """Measure it, at the cost of about 16,000 predicted means."""
    training = Training.of(model)
    grid = training.covariance._design.grid
    index_set = grid._index_set
    outermost = np.ones(len(index_set.levels), dtype=bool)
    outermost[index_set.parents()[2]] = False
    mask = training.residuals.new_tensor(np.repeat(outermost, index_set.block_sizes))[:, None]
    x = spread_points(grid).to(mask)
    signs = torch.randn(len(grid), 8, generator=torch.Generator().manual_seed(0)).sign().to(mask)

    def measure(solver: Solver, values: Tensor) -> tuple[Tensor, ...]:
        on_grid, factor = solver.on_grid, solver.on_grid.factor
        draws = on_grid.process.unsorted(factor.dehierarchize(factor.scale(signs, 0.5)))
        columns = [values[: len(grid)], draws, signs]
        squares = _mean_squares(on_grid, mask * on_grid.surpluses(torch.cat(columns, 1)), x)
        seen, expected, amplification = squares.split([part.shape[1] for part in columns])
        return seen[None], expected.mean().view(1, 1), amplification.mean().view(1, 1)

    seen, expected, amplification = training.systems().map(measure, training.residuals[..., None])
    parts = seen, expected * training.covariance.scale, amplification
    return OuterChange(*(part[..., 0, 0] for part in parts))
