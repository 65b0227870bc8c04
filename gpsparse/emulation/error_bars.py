"""Validation runs, and the error bars and estimated error that follow from them.

A simulator is not a draw from the prior, so the likelihood's output scale can be wrong by orders of
magnitude. A campaign therefore makes some of its runs at random points and never fits them. The
model's errors there set the output scale, as in split conformal prediction, and measure its error.
"""

import math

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
# By default there is a validation run for every 5 points of the design until there are enough, and
# for every 20 points after that, up to the most.
_EARLY_POINTS_PER_RUN, _POINTS_PER_RUN, _MOST_RUNS = 5, 20, 60

# The 95% point of k errors is itself uncertain, so it is raised by this over k. With 23 Laplace
# errors, coverage then falls below 85% one time in 300, instead of one in 40.
_MARGIN = 6
# One run at which the variance nearly vanishes would widen every interval. So the median half-width
# is at most this multiple of the errors' 85% point, provided that 85% of the runs stay covered.
_WIDEST, _LEAST_COVERAGE = 8, 0.85
# Without validation runs, the error bars allow for this multiple of the estimated error.
_UNVALIDATED_MARGIN = 3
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
            runs = _default_runs(budget, among=True)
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
            count = min(count, _default_runs(len(grid), among=False))
        unit = _latin_hypercubes(count if count >= LEAST_RUNS else 0, grid.dim)
        return grid.layout.inputs.quantiles(unit)


def _default_runs(points: int, among: bool) -> int:
    """How many validation runs there are among this many points, or else in addition to them."""
    early = min(points // (_EARLY_POINTS_PER_RUN + among), _ENOUGH_RUNS)
    return max(early, min(points // (_POINTS_PER_RUN + among), _MOST_RUNS))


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
    if validated:
        factor, squared_error = _conformal_factor(posterior, x, y, noise)
        squared_error = squared_error.maximum(_error_between_nodes(posterior, points, len(x)))
    else:
        squared_error = _mean_square(
            posterior, last_third(posterior) | outermost(posterior), points
        )
        factor = _UNVALIDATED_MARGIN * (squared_error / variances.mean(1)).sqrt()
        factor, squared_error = factor.where(noise == 0, 1), squared_error * (noise == 0)
    factor = factor.nan_to_num(1, 1).clamp(1e-10, 1e10)
    _rescale(model, factor, x, y)
    # Runs cannot measure an error that is below their noise, so the variance stands in for it.
    squared_error = squared_error.maximum(factor**2 * variances.mean(1) * (noise > 0))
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
        rest = _conformal_factor(posterior_of(model), x, y, noise)[0]
        rest = rest.clamp(1, _MOST_OVERSTATEMENT).where(short, 1)
        set_variances(model, model.covar_module.outputscale.view(-1) * rest**2, noise * rest**2)


def _conformal_factor(
    posterior: Posterior, x: Tensor, y: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The factor on the standard deviations that covers 95% of runs, and the mean squared error.

    Args:
        y, noise: (k, outputs) the values at x, and (outputs,) the variance of their noise.
    """
    means, variances = _predictions(posterior, x)
    errors, deviations = (y.T - means).abs(), (variances + noise[:, None]).sqrt()
    count, standardised = len(x), errors / deviations

    def quantile(values: Tensor, level: float) -> Tensor:
        return values.kthvalue(min(math.ceil(level * (count + 1)), count), 1).values

    widest = _WIDEST * quantile(errors, _LEAST_COVERAGE) / deviations.median(1).values
    cautious = quantile(standardised, 0.95) * (1 + _MARGIN / count)
    factor = widest.clamp(quantile(standardised, _LEAST_COVERAGE), cautious) / 1.96
    return factor, errors.square().mean(1) - noise


def _error_between_nodes(posterior: Posterior, points: Tensor, runs: int) -> Tensor:
    """The mean squared error, (outputs,), along axes with more nodes than there are `runs`.

    Validation runs miss a step or kink whose error lies within one gap between so many nodes. If
    the last two doublings of an axis's nodes changed the mean by b and then by a, in mean square,
    the next is taken to change it by a² / b, and at most by a.
    """
    index_set, total = posterior.layout.index_set, points.new_zeros(())
    for axis, nodes in enumerate(posterior.layout.nodes):
        if len(nodes) > max(runs, _ENOUGH_RUNS):
            half, three_quarters = (finest_nodes(index_set, axis, share) for share in (0.5, 0.75))
            last = _mean_square(posterior, half, points)
            before = _mean_square(posterior, three_quarters & ~half, points)
            total = total + last * (last / before).nan_to_num().clamp_max(1)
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
