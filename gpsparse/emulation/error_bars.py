"""Validation runs, and the error bars and estimated error that follow from them.

A simulator is not a draw from the prior, so the likelihood's output scale can be wrong by orders of
magnitude. A campaign therefore makes some of its runs at random points and never fits them. The
model's errors there set the output scale, as in split conformal prediction, and measure its error.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from gpsparse._checks import positive_integer
from gpsparse.fitting.objective import OutputSummary
from gpsparse.fitting.refinement import Blocks, finest_nodes, last_third, outermost, sobol_points
from gpsparse.grids.grid import SparseGrid
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.problems import posterior_variance
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import SparseGridGP

#: Fewer validation runs than this say too little about the error to be used.
LEAST_RUNS = 5
# The largest of this many errors is, on average, the 95% point of a new one.
_ENOUGH_RUNS = 19
# By default, a design has a validation run for every so many of its points, up to so many runs. The
# row that gives the most counts.
_RUNS_BESIDE = (5, _ENOUGH_RUNS), (20, 60)
# A small budget needs its runs for the design, and keeps fewer for validation.
_RUNS_WITHIN = (6, 10), (12, _ENOUGH_RUNS), (21, 60)

# The 95% point of k errors is itself uncertain, so it is raised by this over k. With 23 Laplace
# errors, coverage then falls below 85% one time in 300, instead of one in 40.
_MARGIN = 6
# One run at which the variance nearly vanishes would widen every interval. So the median half-width
# is at most this multiple of the errors' 85% point, provided that 85% of the runs stay covered.
_WIDEST, _LEAST_COVERAGE = 8, 0.85
# With too few runs to place that point, the standard deviations are at least the first multiple of
# the estimated error, in root mean square. Without validation runs, they are the second.
_FEW_RUNS_MARGIN, _UNVALIDATED_MARGIN = 1.5, 3
# The root mean square of the errors over their mean size: √(π / 2) if they are normal, and √2 for
# Laplace's distribution, which a simulator's are nearer to.
_ROOT_MEAN_SQUARE = math.sqrt(2)
# What the newest blocks changed counts as this many validation runs. It can be wrong by orders of
# magnitude, so it is first brought within the second factor of what the runs say.
_WORTH_OF_BLOCKS, _MOST_DISAGREEMENT = 5, 3
# Doubling an axis's nodes multiplies a kink's mean squared error by the first. If it falls by the
# second or faster, the function is smooth there, and its error is spread widely enough to be seen.
_KINK_RATE, _SMOOTH_RATE = 1 / 8, 1 / 32
# A noisy model's output scale is raised by a factor in this range. With less, its intervals are too
# narrow; with more, its mean follows the noise.
_INFLATIONS = 4, 32
# Any width still lacking is added to the noise as well, but at most this factor of it, so that one
# large error cannot hide the true level.
_MOST_OVERSTATEMENT = 1.5

# Means are averaged over this many points, and variances, which cost more, over this many.
_MEAN_POINTS, _VARIANCE_POINTS = 512, 256


class ValidationPlan:
    """Shares a budget between the design and validation runs.

    Args:
        runs: `emulate`'s `validation`. With None, their number grows with the design.

    Attributes:
        reserved: The part of the budget that the design leaves free.
    """

    def __init__(self, runs: int | None, budget: int) -> None:
        self._budget, self._gradual = budget, runs is None
        if runs is None:
            runs = _default_runs(budget, _RUNS_WITHIN)
        elif runs != 0 and not LEAST_RUNS <= positive_integer(runs, "validation") < budget:
            raise ValueError(
                f"`validation` needs at least {LEAST_RUNS} runs, to measure the error, and fewer "
                f"than `max_points`; got {runs}. Pass 0 to put every run in the design."
            )
        self.reserved = int(runs) if runs >= LEAST_RUNS else 0

    def room(self, needed: int) -> int:
        """The most points for a design. By default, validation gives way to `needed` of them."""
        room = self._budget - self.reserved
        return self._budget if self._gradual and room < needed else room

    def points_beside(self, grid: SparseGrid) -> Tensor:
        """The points that go with a design: the start of one fixed uniform sequence, (k, d)."""
        count = min(self.reserved, self._budget - len(grid))
        if self._gradual:
            count = min(count, _default_runs(len(grid), _RUNS_BESIDE))
        unit = _latin_hypercubes(count if count >= LEAST_RUNS else 0, grid.dim)
        return grid.layout.inputs.quantiles(unit)


def _default_runs(points: int, rows: tuple[tuple[int, int], ...]) -> int:
    return max(min(points // per_run, most) for per_run, most in rows)


def _latin_hypercubes(count: int, dim: int) -> Tensor:
    """One Latin hypercube after another, as so few independent points can miss much of an axis."""
    # Checkpoints rely on these numbers, and NumPy promises never to change this generator's.
    size = _ENOUGH_RUNS
    draws = np.random.RandomState(95).uniform(size=(count // size + 1, 2, size, dim))
    unit = (draws[:, 0].argsort(1) + draws[:, 1]) / size
    return torch.from_numpy(unit.reshape(-1, dim)[:count])


def unvaried_inputs(model: SparseGridGP) -> list[int]:
    """The axes on which all the design's successful runs agree. Nothing is known about them."""
    x = model.grid.points[model.train_targets.view(len(model.grid), -1).isfinite().all(1)]
    return (x == x[:1]).all(0).nonzero().flatten().tolist()


@torch.no_grad()
def set_error_bars(model: SparseGridGP, posterior: Posterior, x: Tensor, y: Tensor) -> float:
    """Rescale each output's variance, and give the largest estimated relative error.

    With too few validation runs, both come from what the design's newest blocks changed. If some
    input has then never varied, the model is left alone and the estimate is infinite.

    Args:
        posterior: The model's, which may already be factorised.
        x, y: The validation runs that worked, (k, d) and (k, outputs).
    """
    validated, noise = len(x) >= LEAST_RUNS, noise_variances(model)
    if not validated and unvaried_inputs(model):
        return math.inf
    points = _where_it_works(model)
    means, variances = _predictions(posterior, points[:_VARIANCE_POINTS])
    newest, variance = last_third(posterior) | outermost(posterior), variances.mean(1)
    if validated:
        errors, held_variances = _held_out(posterior, x, y)
        squared_error = _combined_square(
            posterior, newest, points, variance, x, errors, held_variances
        )
        squared_error = squared_error.where(noise == 0, errors.square().mean(1) - noise)
        squared_error = squared_error.maximum(_error_between_nodes(posterior, points, len(x)))
        margin = _FEW_RUNS_MARGIN * (len(x) < _ENOUGH_RUNS) * (noise == 0)
        least = margin * (squared_error / variance).sqrt().nan_to_num()
        factor = _conformal_factor(errors, held_variances + noise[:, None], least)
    else:
        squared_error = _mean_square(posterior, newest, points)
        factor = _UNVALIDATED_MARGIN * (squared_error / variance).sqrt()
        factor, squared_error = factor.where(noise == 0, 1), squared_error * (noise == 0)
    factor = factor.nan_to_num(1, 1).clamp(1e-10, 1e10)
    _rescale(model, factor, x, y)
    # Runs cannot measure an error that is below their noise, so the variance stands in for it.
    squared_error = squared_error.maximum(factor**2 * variance * (noise > 0))
    varies = OutputSummary(torch.cat([model.train_targets.view(-1, len(noise)), y]).T).varies
    return float((squared_error / means.square().mean(1)).where(varies, 0).max().sqrt())


def _rescale(model: SparseGridGP, factor: Tensor, x: Tensor, y: Tensor) -> None:
    """Widen each output's intervals by about `factor`, (outputs,)."""
    scale, noise = model.covar_module.outputscale.view(-1), noise_variances(model)
    # Beside a fixed noise, the variance grows more slowly than the scale does.
    inflation = (factor**4).clamp(*_INFLATIONS)
    set_variances(model, scale * torch.where(noise > 0, inflation, factor**2), noise)
    if (short := (noise > 0) & (factor**4 > _INFLATIONS[0])).any():
        # Raising the scale and the noise together leaves the mean as it is.
        errors, variances = _held_out(posterior_of(model), x, y)
        rest = _conformal_factor(errors, variances + noise[:, None], torch.zeros_like(noise))
        rest = rest.clamp(1, _MOST_OVERSTATEMENT).where(short, 1)
        set_variances(model, model.covar_module.outputscale.view(-1) * rest**2, noise * rest**2)


def _held_out(posterior: Posterior, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The sizes of the errors at validation runs, and the variances there: (outputs, k)."""
    means, variances = _predictions(posterior, x)
    return (y.T - means).abs(), variances


def _conformal_factor(errors: Tensor, variances: Tensor, least: Tensor) -> Tensor:
    """The factor on the standard deviations that covers 95% of runs, (outputs,).

    Args:
        errors, variances: (outputs, k), with any noise.
        least: (outputs,) a factor that other evidence asks for.
    """
    count, deviations = errors.shape[1], variances.sqrt()
    standardised = errors / deviations

    def quantile(values: Tensor, level: float) -> Tensor:
        return values.kthvalue(min(math.ceil(level * (count + 1)), count), 1).values

    widest = _WIDEST * quantile(errors, _LEAST_COVERAGE) / deviations.median(1).values
    cautious = (quantile(standardised, 0.95) * (1 + _MARGIN / count)).maximum(1.96 * least)
    return widest.clamp(quantile(standardised, _LEAST_COVERAGE), cautious) / 1.96


def _combined_square(
    posterior: Posterior,
    newest: Blocks,
    points: Tensor,
    variance: Tensor,
    x: Tensor,
    errors: Tensor,
    variances: Tensor,
) -> Tensor:
    """The mean squared error of noise-free outputs, from the validation runs and the design.

    The plain mean square of a few errors rests on the largest, and on whether a run fell where the
    model is poor. So this is a ratio estimate from their mean size. Its control variate says how
    hard each point is, by the posterior variance and by what the `newest` blocks changed there.

    Args:
        points, variance: Points in the box, and the mean of the variance over them, (outputs,).
        x, errors, variances: The validation points, and their results from `_held_out`.
    """
    changed = _mean_square(posterior, newest, points)
    changes = posterior.part(newest, x).square().view_as(errors)
    shares = torch.stack([variances / variance[:, None], changes / changed[:, None]])
    hardness = shares.nan_to_num(1, 1).mean(0).sqrt()
    square = (_ROOT_MEAN_SQUARE * errors.mean(1) / hardness.mean(1)) ** 2
    disagreement = (
        (changed / square).nan_to_num().clamp(_MOST_DISAGREEMENT**-2, _MOST_DISAGREEMENT**2)
    )
    square = square * disagreement ** (_WORTH_OF_BLOCKS / (_WORTH_OF_BLOCKS + len(x)))
    # Where the error gathers at a few runs, its mean size says too little of it.
    return square.maximum(errors.square().mean(1) / 4)


def _error_between_nodes(posterior: Posterior, points: Tensor, runs: int) -> Tensor:
    """The mean squared error, (outputs,), along axes with more nodes than there are `runs`.

    Validation runs miss a step or kink whose error lies within one gap between so many nodes. If
    the last three doublings of an axis's nodes changed the mean by c, b and then a, in mean square,
    the next is taken to change it by a √(a / c). One doubling alone would be a poor guide, as the
    gap at the feature may have been split twice in it, or not at all.
    """
    index_set, total = posterior.layout.index_set, points.new_zeros(())
    for axis, nodes in enumerate(posterior.layout.nodes):
        if len(nodes) > max(runs, _ENOUGH_RUNS):
            finest = [finest_nodes(index_set, axis, 1 - 0.5**k) for k in range(4)]
            a, b, c = (
                _mean_square(posterior, more & ~fewer, points) for fewer, more in pairwise(finest)
            )
            rate = (a / c).sqrt().nan_to_num().clamp(_KINK_RATE, 1)
            total = total + a * rate * (a > _SMOOTH_RATE * b)
    return total


def _mean_square(posterior: Posterior, blocks: Blocks, points: Tensor) -> Tensor:
    """Of what some blocks add to each output's mean at these points, (outputs,)."""
    return posterior.part(blocks, points).square().reshape(-1, len(points)).mean(1)


def _predictions(posterior: Posterior, x: Tensor) -> tuple[Tensor, Tensor]:
    """A tuned model's means and variances, (outputs, M)."""
    means = (posterior.mean(x) + posterior.prior_mean[..., :1]).view(-1, len(x))
    return means, posterior.scale.view(-1, 1) * posterior_variance(posterior.problems, x)


def _where_it_works(model: SparseGridGP) -> Tensor:
    """Quasi-random points in the box, without those whose nearest run failed."""
    layout = model.grid.layout
    points = sobol_points(layout, _MEAN_POINTS)
    failed = model.train_targets.view(layout.size, -1)[:, 0].isnan()
    if not failed.any():
        return points
    coordinates = layout.inputs.coordinates
    works = ~failed[torch.cdist(coordinates(points), coordinates(layout.points)).argmin(1)]
    return points[works] if works.any() else points


def noise_variances(model: SparseGridGP) -> Tensor:
    """The variance of the noise in each output of a tuned model, (outputs,)."""
    noise = getattr(model.likelihood, "task_noises", None)
    noise = model.likelihood.noise if noise is None else noise
    return noise.detach().clone().expand(model.covar_module.outputscale.numel())


def set_variances(model: SparseGridGP, scale: Tensor, noise: Tensor) -> None:
    """Give a tuned model output scales and noise variances, (outputs,).

    Their ratios are rounded to powers of two, so that many outputs share a few factorisations.
    """
    kernel, ratio = model.covar_module, (noise / scale).log2().round().exp2()
    scale = torch.where(noise > 0, noise / ratio, scale)
    kernel.outputscale = scale.clamp(1e-300, 1e300).view_as(kernel.outputscale)
    if noise.any():
        noise = torch.where(noise > 0, ratio * kernel.outputscale.detach(), 0)
        setattr(model.likelihood, "noise" if len(noise) == 1 else "task_noises", noise)
