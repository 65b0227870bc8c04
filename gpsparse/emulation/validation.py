"""The runs that `emulate` makes at random points, and keeps from the model."""

import numpy as np
import torch
from torch import Tensor

from gpsparse._checks import positive_integer
from gpsparse.grids.grid import SparseGrid

#: Fewer runs than this cannot place a 95% quantile.
LEAST_RUNS = 19
# By default, there is one run for this many points of the design, up to the most.
_POINTS_PER_RUN, _MOST_RUNS = 20, 60


class ValidationPlan:
    """Shares a budget between the design and these runs. `runs` is `emulate`'s `validation`.

    Attributes:
        reserved: The part of the budget that the design leaves free.
    """

    def __init__(self, runs: int | None, budget: int) -> None:
        self._budget, self._gradual = budget, runs is None
        if runs is None:
            runs = min(budget // (_POINTS_PER_RUN + 1), _MOST_RUNS)
        elif runs != 0 and not LEAST_RUNS <= positive_integer(runs, "validation") < budget:
            raise ValueError(
                f"`validation` needs at least {LEAST_RUNS} runs, to place a 95% interval, and "
                f"fewer than `max_points`; got {runs}. Pass 0 to put every run in the design."
            )
        self.reserved = int(runs) if runs >= LEAST_RUNS else 0

    def points_beside(self, grid: SparseGrid) -> Tensor:
        """The points that go with a design: the start of one fixed uniform sequence, (k, d)."""
        count = min(self.reserved, self._budget - len(grid))
        if self._gradual:
            count = min(count, len(grid) // _POINTS_PER_RUN)
        unit = _stratified(count if count >= LEAST_RUNS else 0, grid.dim)
        lower, upper = grid.bounds
        return lower + (upper - lower) * unit


def _stratified(count: int, dim: int) -> Tensor:
    """One Latin hypercube after another, as so few independent points can miss much of an axis."""
    # Checkpoints rely on these numbers, and NumPy promises never to change this generator's.
    draws = np.random.RandomState(95).uniform(size=(count // LEAST_RUNS + 1, 2, LEAST_RUNS, dim))
    unit = (draws[:, 0].argsort(1) + draws[:, 1]) / LEAST_RUNS
    return torch.from_numpy(unit.reshape(-1, dim)[:count])
