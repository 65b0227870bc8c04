"""Shapley effects: each input's share of the variance, which holds for correlated inputs too.

Reveal the inputs one at a time, in a random order. An input's effect is the variance of f that its
value newly explains, averaged over all orders.

One sample takes an order and two independent points, and walks from the first point to the second
in d steps. After k steps, the walk has the second point's first k inputs, and the others are drawn
given those. Half the squared difference of f from its value at the walk's end is then an unbiased
estimate of the variance that those k inputs leave, and each step lowers it by one input's effect.
"""

import math
import warnings

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse.analysis.sampling import SamplingWarning, share
from gpsparse.inputs.distributions import LEAST_TAIL
from gpsparse.models.gp import as_surrogate
from gpsparse.surrogate import Surrogate

_SCRAMBLES, _FIRST_WALKS, _PILOT_POINTS = 8, 2**7, 2**10
# The walks are doubled until every standard error is below the first. Above the second, it warns.
_GOAL, _WARN_ABOVE = 2e-3, 5e-3
# They are not doubled beyond this many evaluations of the surrogate, or this many values in all.
_MOST_EVALUATIONS, _MOST_VALUES = 2**20, 2**27
# Walks are taken in groups whose points, or whose values, are at most this many numbers.
_WORKING_NUMBERS = 2**21
# An output whose standard deviation is below this share of its size varies by rounding alone.
_ROUNDING = 1e-13


@torch.no_grad()
def shapley_effects(model: Surrogate | ExactGP) -> Tensor:
    """Each input's share of the variance of the posterior mean: (d,) or (outputs, d).

    The shares sum to 1, or are all 0 for a constant output. For independent inputs, each lies
    between the first-order and the total Sobol' index. Correlated inputs share what they explain
    together, so one that f never reads has an effect if it tells of one that f does.

    The estimate is by randomised quasi-Monte Carlo, and is the same at every call. It aims for a
    standard error of 0.002, within about a million predictions. If that leaves more than 0.005, a
    `SamplingWarning` says how much.
    """
    walks = _Walks(as_surrogate(model))
    dim, outputs = walks.slopes.shape
    most = min(_MOST_EVALUATIONS, _MOST_VALUES // outputs) / (dim + 1) / _SCRAMBLES
    group = max(_WORKING_NUMBERS // ((dim + 1) * max(dim, outputs)), 1)
    engines = [_sobol(3 * dim, seed) for seed in range(1, _SCRAMBLES + 1)]
    totals, done, count = walks.slopes.new_zeros(_SCRAMBLES, outputs, dim), 0, _FIRST_WALKS
    while True:
        for total, engine in zip(totals, engines):
            total += sum(map(walks.effects, engine.draw(count, dtype=torch.float64).split(group)))
        done = count = done + count
        error = float(_shares(totals).std(0).max()) / math.sqrt(_SCRAMBLES)
        if error <= _GOAL or 2 * done > most:
            break
    if error > _WARN_ABOVE:
        evaluations = _SCRAMBLES * done * (dim + 1)
        reason = "they average over every order of the inputs"
        warnings.warn(SamplingWarning("Shapley effects", reason, evaluations, error), stacklevel=3)
    return _shares(totals.sum(0).clamp_min(0)).reshape(*walks.output_shape, dim)


def _shares(effects: Tensor) -> Tensor:
    return share(effects, effects.sum(-1, keepdim=True))


def _sobol(dim: int, seed: int) -> torch.quasirandom.SobolEngine:
    return torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)


def _normal(uniform: Tensor) -> Tensor:
    return torch.special.ndtri(uniform.clamp(LEAST_TAIL, 1 - LEAST_TAIL))


class _Walks:
    """Samples of the effects, for m outputs.

    A linear fit of f to the normal scores is a control variate. In any one order its effects are
    known exactly, so only the rest of f needs many samples.

    Attributes:
        slopes: (d, m) that fit's, with each output in units of its standard deviation.
        output_shape: () for one output, and otherwise (m,).
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._inputs = surrogate, surrogate.inputs
        self.output_shape = surrogate.runs[1].shape[1:]
        count = max(_PILOT_POINTS, 4 * self._inputs.dim)
        independent = _normal(_sobol(self._inputs.dim, 0).draw(count, dtype=torch.float64))
        x = self._inputs.from_normal(independent)
        values = self._mean(x)
        deviations, sizes = values.std(0), values.abs().amax(0)
        # An output that is constant here may still vary in a region too small for the pilot.
        self._units = torch.where(deviations > 0, deviations, 1)
        self._units[(deviations > 0) & (deviations < _ROUNDING * sizes)] = math.inf
        scores, centred = self._inputs.normal_scores(x), (values - values.mean(0)) / self._units
        self.slopes = torch.linalg.lstsq(scores - scores.mean(0), centred).solution

    def _mean(self, x: Tensor) -> Tensor:
        """(..., m) at points (..., d)."""
        means = self._surrogate.predict(x.flatten(0, -2)).mean
        return means.detach().double().cpu().reshape(*x.shape[:-1], -1)

    def effects(self, uniform: Tensor) -> Tensor:
        """The sum of n samples, (m, d), from uniform numbers (n, 3d): orders, starts and ends."""
        keys, start, end = uniform.unflatten(1, (-1, 3)).unbind(2)
        order, start, end = keys.argsort(1), _normal(start), _normal(end)
        ranks = order.argsort(1)
        inputs, dim = self._inputs, self._inputs.dim
        if inputs.correlation is None:
            revealed = ranks[:, None] < torch.arange(dim + 1)[:, None]
            scores = torch.where(revealed, end[:, None], start[:, None])
            x = inputs.at_scores(end)[:, None].where(revealed, inputs.at_scores(start)[:, None])
            linear_effects = self.slopes[order].square()
        else:
            # Row k: how the scores move with the part of the kth input that earlier ones leave.
            ordered = torch.tensor(inputs.correlation)[order[:, :, None], order[:, None]]
            moves = torch.linalg.cholesky(ordered).mT.take_along_dim(ranks[:, None], 2)
            start, end = start.gather(1, order), end.gather(1, order)
            steps = torch.cat([start[:, None] @ moves, (end - start)[..., None] * moves], 1)
            scores = steps.cumsum(1)
            x, linear_effects = inputs.at_scores(scores), (moves @ self.slopes).square()
        by_step = (
            _falls(self._mean(x) / self._units) - _falls(scores @ self.slopes) + linear_effects
        )
        return by_step.take_along_dim(ranks[..., None], 1).sum(0).T


def _falls(values: Tensor) -> Tensor:
    """By how much each step, (n, d, m), lowers half the squared difference from the walk's end."""
    return -(values - values[:, -1:]).square().diff(dim=1) / 2
