"""What some blocks of a design add to a model: a held-out test that costs no runs.

The blocks are given as a mask (S,), and the others must be downward closed. Their part of the
posterior mean is then the change from a model without them, at the same hyperparameters.
Blocks beyond the last run that worked add nothing, which would pass for convergence, so they are
never chosen.
"""

from collections.abc import Callable

import numpy as np
import torch
from gpytorch.models import ExactGP
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import IndexSet, Integers
from gpsparse.inference.chunks import WORKING_NUMBERS
from gpsparse.inference.on_grid import GridSolver
from gpsparse.inference.solver import Solver
from gpsparse.linalg.interpolant import Interpolant
from gpsparse.models.conditioning import Training

Blocks = NDArray[np.bool_]


def spread_points(grid: SparseGrid, count: int = 1024) -> Tensor:
    """Fixed quasi-random points in a design's box."""
    lower, upper = grid.bounds
    engine = torch.quasirandom.SobolEngine(grid.dim, scramble=True, seed=0)
    return lower + (upper - lower) * engine.draw(count, dtype=torch.float64)


def outermost(model: ExactGP) -> Blocks:
    """The blocks with data in them, and none above them."""
    index_set, worked = _worked_runs(model)
    return (worked > 0) & ~index_set.below(worked > 0)


def last_third(model: ExactGP) -> Blocks:
    """The blocks that hold the last third of the data: the newest, in a refined design."""
    index_set, worked = _worked_runs(model)
    return (worked.cumsum() > 2 * worked.sum() / 3) & ((worked > 0) | index_set.below(worked > 0))


def _worked_runs(model: ExactGP) -> tuple[IndexSet, Integers]:
    """The index set, and how many points of each block have a value."""
    training = Training.of(model)
    grid = training.covariance._design.grid
    failed = training.targets.isnan().reshape(-1, training.targets.shape[-1]).all(0).cpu()
    failed = failed[: len(grid)] if grid._order is None else failed[grid._order]
    return grid._index_set, np.add.reduceat((~failed).long().numpy(), grid._index_set.offsets)


def seen_part(model: ExactGP, blocks: Blocks) -> Tensor:
    """Their part of the posterior mean at `spread_points`, (..., M)."""
    return _part(Training.of(model), blocks, lambda _, values: values)[..., 0]


def expected_square(model: ExactGP, blocks: Blocks) -> Tensor:
    """The mean square of that part, (...), for draws from the prior in place of the data."""

    def draws(solver: GridSolver, values: Tensor) -> Tensor:
        factor = solver.factor
        return solver.process.unsorted(factor.dehierarchize(factor.scale(_signs(values), 0.5)))

    training = Training.of(model)
    return _mean_square(training, blocks, draws) * training.covariance.scale[..., 0, 0]


def amplification(model: ExactGP, blocks: Blocks) -> Tensor:
    """The same, for independent errors of unit variance."""
    return _mean_square(Training.of(model), blocks, lambda _, values: _signs(values))


def _signs(values: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(len(values), 8, generator=generator).sign().to(values)


def _mean_square(
    training: Training, blocks: Blocks, data: Callable[[GridSolver, Tensor], Tensor]
) -> Tensor:
    return _part(training, blocks, data, lambda part: part.square().mean().view(1, 1))[..., 0, 0]


@torch.no_grad()
def _part(
    training: Training,
    blocks: Blocks,
    data: Callable[[GridSolver, Tensor], Tensor],
    reduce: Callable[[Tensor], Tensor] = lambda part: part,
) -> Tensor:
    """`reduce` of the blocks' part, (M, C), for the values (N, C) that `data` gives."""
    grid = training.covariance._design.grid
    rows = training.residuals.new_tensor(np.repeat(blocks, grid._index_set.block_sizes))[:, None]
    x = spread_points(grid).to(rows)

    def evaluate(solver: Solver, values: Tensor) -> tuple[Tensor]:
        on_grid = solver.on_grid
        surpluses = on_grid.surpluses(data(on_grid, values[: len(grid)]))
        function = Interpolant(on_grid.factor, rows * surpluses)
        chunks = x.split(max(WORKING_NUMBERS // function.width, 1))
        return (reduce(torch.cat([function(on_grid.process.locate(part)) for part in chunks])),)

    return training.systems().map(evaluate, training.residuals[..., None])[0]
