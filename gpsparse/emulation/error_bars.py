"""Runs kept from a model, and the error bars and estimated error that follow from them."""

import math

import numpy as np
import torch
from torch import Tensor

from gpsparse._checks import positive_integer
from gpsparse.emulation.tuning import noise_variances, set_scale
from gpsparse.fitting.holdout import (
    expected_square,
    last_third,
    outermost,
    seen_part,
    sobol_points,
)
from gpsparse.grids.grid import SparseGrid
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.problems import posterior_variance
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import SparseGridGP

#: Fewer runs than this cannot place a 95% quantile.
LEAST_RUNS = 19
# By default, there is one run for this many points of the design, up to the most.
_POINTS_PER_RUN, _MOST_RUNS = 20, 60
# One wild error, or one point where σ nearly vanishes, can inflate every interval 70-fold. The
# median one is held to this multiple of the errors' 85% point, as long as it then covers as many.
_WIDEST, _LEAST_COVERAGE = 8, 0.85
# The 95% point of k scores is itself uncertain, so it is raised by this over k. From 23 Laplace
# errors it then covers under 85% one time in 300, instead of one in 40.
_CAUTION = 6
# A noisy model's output scale is raised by a factor in this range. With less, intervals covered as
# little as 75%; with more, the mean follows the noise.
_INFLATIONS = 4, 32
# Beyond that its noise is overstated, by at most this, lest one wild error hide the true level.
_MOST_OVERSTATEMENT = 1.5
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
        return grid.layout.inputs.quantiles(unit)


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
def calibrate(
    model: SparseGridGP, posterior: Posterior, x: Tensor, y: Tensor, planned: int
) -> float:
    """Rescale each output's variance, and give the largest estimated relative error.

    If the runs cannot tell, the model is left alone and the estimate is infinite.

    Args:
        posterior: The model's, which may already be factorised.
        x, y: Any validation runs, (k, d) and (k, outputs). Failed ones have NaN.
        planned: How many leading points of the design were chosen before any run.
    """
    worked, noise = y.isfinite().all(1), noise_variances(model)
    x, y, scale = x[worked], y[worked].T, model.covar_module.outputscale.view(-1)
    if len(x) < LEAST_RUNS and unvaried_inputs(model):
        return math.inf
    means, variances = _predictions(posterior, _where_it_works(model))
    if len(x) >= LEAST_RUNS:
        factor, least = _factor_from_runs(posterior, x, y, noise)
    else:
        factor, least = _factor_from_design(posterior, variances.median(1).values.sqrt(), planned)
        factor, least = torch.where(noise > 0, 1, factor), least * (noise == 0)
    factor = factor.nan_to_num(1, 1).clamp(1e-10, 1e10)
    # Beside a fixed noise, the variance grows more slowly than the scale does.
    inflation = (factor**4).clamp(*_INFLATIONS)
    set_scale(model, scale * torch.where(noise > 0, inflation, factor**2), noise)
    if (short := (noise > 0) & (factor**4 > _INFLATIONS[0])).any():
        # What is still lacking must come from both, which leaves the mean as it is.
        rest = _factor_from_runs(posterior_of(model), x, y, noise)[0]
        rest = rest.clamp(1, _MOST_OVERSTATEMENT).where(short, 1)
        set_scale(model, model.covar_module.outputscale.view(-1) * rest**2, noise * rest**2)
    squares, sizes = torch.maximum(factor**2 * variances.mean(1), least), means.square().mean(1)
    return float(torch.where(sizes > 0, squares / sizes, 0).max().sqrt())


def _predictions(posterior: Posterior, x: Tensor) -> tuple[Tensor, Tensor]:
    """A tuned model's means and variances, (outputs, M)."""
    means = (posterior.mean(x) + posterior.prior_mean[..., :1]).view(-1, len(x))
    return means, posterior.scale.view(-1, 1) * posterior_variance(posterior.problems, x)


def _where_it_works(model: SparseGridGP) -> Tensor:
    """Points spread over the box, without those whose nearest run failed."""
    layout = model.grid.layout
    points, failed = (
        sobol_points(layout, 256),
        model.train_targets.view(layout.size, -1)[:, 0].isnan(),
    )
    if not failed.any():
        return points
    distances = torch.cdist(
        layout.inputs.coordinates(points), layout.inputs.coordinates(layout.points)
    )
    works = ~failed[distances.argmin(1)]
    return points[works] if works.any() else points


def _factor_from_runs(
    posterior: Posterior, x: Tensor, y: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The split-conformal factor on the standard deviations, and the mean squared error.

    Args:
        y, noise: (outputs, k) the values at x, and (outputs,) the variance of their noise.
    """
    means, variances = _predictions(posterior, x)
    errors, deviations = (y - means).abs(), (variances + noise[:, None]).sqrt()
    count, scores = len(x), errors / deviations

    def quantile(values: Tensor, level: float) -> Tensor:
        return values.kthvalue(math.ceil(level * (count + 1)), 1).values

    widest = _WIDEST * quantile(errors, _LEAST_COVERAGE) / deviations.median(1).values
    cautious = quantile(scores, 0.95) * (1 + _CAUTION / count)
    factor = widest.clamp(quantile(scores, _LEAST_COVERAGE), cautious) / 1.96
    return factor, errors.square().mean(1) - noise


def _factor_from_design(
    posterior: Posterior, deviation: Tensor, planned: int
) -> tuple[Tensor, Tensor]:
    """A factor from what the newest blocks changed, and a floor on the mean squared error.

    It uses mean absolute values, because a narrow peak dominates a mean square.
    """
    blocks, outer = last_third(posterior), outermost(posterior)
    if blocks[posterior.layout.index_set.offsets < planned].any():
        # Planned blocks come axis by axis, so the last of them may all be on inert inputs.
        blocks |= outer
    newest = seen_part(posterior, blocks)
    by_newest = newest.abs().mean(-1) / expected_square(posterior, blocks).sqrt()
    by_outer = seen_part(posterior, outer).abs().mean(-1) / deviation
    factor = _MARGIN * by_newest ** (1 - _OUTER_WEIGHT) * by_outer**_OUTER_WEIGHT
    return factor, _LEAST_REMAINDER**2 * newest.square().mean(-1)
