"""Runs kept from a model, and the error bars and estimated error that follow from them."""

import math

import numpy as np
import torch
from torch import Tensor

from gpsparse._checks import positive_integer
from gpsparse.fitting.holdout import (
    expected_square,
    last_third,
    outermost,
    seen_part,
    spread_points,
)
from gpsparse.grids.grid import SparseGrid
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import SparseGridGP

#: Fewer runs than this cannot place a 95% quantile.
LEAST_RUNS = 19
# By default, there is one run for this many points of the design, up to the most.
_POINTS_PER_RUN, _MOST_RUNS = 20, 60
# A few points where σ nearly vanishes can inflate every interval. The median one is therefore held
# to this multiple of the errors' 95% point, as long as that leaves the least coverage.
_WIDEST, _LEAST_COVERAGE = 4, 0.85
# The margin and the outermost blocks' weight in `_factor_from_design`, chosen by measurement.
_MARGIN, _OUTER_WEIGHT = 4.5, 0.2
# Without held-out runs, the error is at least this fraction of the last third's part of the mean.
_LEAST_REMAINDER = 0.1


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
        return grid.layout.box.quantiles(unit)


def _stratified(count: int, dim: int) -> Tensor:
    """One Latin hypercube after another, as so few independent points can miss much of an axis."""
    # Checkpoints rely on these numbers, and NumPy promises never to change this generator's.
    draws = np.random.RandomState(95).uniform(size=(count // LEAST_RUNS + 1, 2, LEAST_RUNS, dim))
    unit = (draws[:, 0].argsort(1) + draws[:, 1]) / LEAST_RUNS
    return torch.from_numpy(unit.reshape(-1, dim)[:count])


def unvaried_inputs(model: SparseGridGP) -> list[int]:
    """The axes on which all the design's successful runs agree. Nothing is known about them."""
    x = model.grid.points[model.train_targets.view(len(model.grid), -1).isfinite().all(1)]
    return (x == x[:1]).all(0).nonzero().flatten().tolist()


@torch.no_grad()
def calibrate(model: SparseGridGP, x: Tensor, y: Tensor, planned: int) -> float:
    """Rescale each output's variance, and give the largest estimated relative error.

    If the runs cannot tell, the model is left alone and the estimate is infinite.

    Args:
        x, y: Any validation runs, (k, d) and (k, outputs). Failed ones have NaN.
        planned: How many leading points of the design were chosen before any run.
    """
    posterior, worked = model(spread_points(model.grid.layout, 256)), y.isfinite().all(1)
    variance, size = posterior.variance, posterior.mean.square().mean(0)
    if worked.sum() >= LEAST_RUNS:
        factor, least = _factor_from_runs(model, x[worked], y[worked])
    elif unvaried_inputs(model):
        return math.inf
    else:
        factor, least = _factor_from_design(model, variance.median(0).values.sqrt(), planned)
    factor = factor.nan_to_num(1, 1).clamp(1e-10, 1e10)
    model.covar_module.outputscale *= factor**2
    squares = torch.maximum(factor**2 * variance.mean(0), least)
    return float(torch.where(size > 0, squares / size, 0).max().sqrt())


def _factor_from_runs(model: SparseGridGP, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The split-conformal factor on the standard deviations, and the mean squared error."""
    posterior = model(x)
    errors = (y.view_as(posterior.mean) - posterior.mean).abs()
    scores = errors / posterior.stddev

    def quantile(values: Tensor, level: float) -> Tensor:
        return values.kthvalue(math.ceil(level * (len(x) + 1)), 0).values

    widest = _WIDEST * quantile(errors, 0.95) / posterior.stddev.median(0).values
    factor = widest.clamp(quantile(scores, _LEAST_COVERAGE), quantile(scores, 0.95)) / 1.96
    return factor, errors.square().mean(0)


def _factor_from_design(
    model: SparseGridGP, deviation: Tensor, planned: int
) -> tuple[Tensor, Tensor]:
    """A factor from what the newest blocks changed, and a floor on the mean squared error.

    It uses mean absolute values, because a narrow peak dominates a mean square.
    """
    posterior = posterior_of(model)
    blocks, outer = last_third(posterior), outermost(posterior)
    if blocks[posterior.layout.index_set.offsets < planned].any():
        # Planned blocks come axis by axis, so the last of them may all be on inert inputs.
        blocks |= outer
    newest = seen_part(posterior, blocks)
    by_newest = newest.abs().mean(-1) / expected_square(posterior, blocks).sqrt()
    by_outer = seen_part(posterior, outer).abs().mean(-1) / deviation
    factor = _MARGIN * by_newest ** (1 - _OUTER_WEIGHT) * by_outer**_OUTER_WEIGHT
    return factor, _LEAST_REMAINDER**2 * newest.square().mean(-1)
