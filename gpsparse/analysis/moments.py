"""The mean of f over the inputs, and how its variance divides among them.

The costs and accuracies given here are those of the closed forms on a sparse grid. For any other
model, the same quantities come from quasi-Monte Carlo, with a `SamplingWarning` that says so.
The analyses come first, and `QuasiMonteCarlo` last.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse._checks import as_float64, require_finite
from gpsparse.fitting.objective import OutputSummary
from gpsparse.inputs.distributions import LEAST_TAIL, REACH
from gpsparse.models.conditioning import require_own_units
from gpsparse.models.gp import as_surrogate
from gpsparse.surrogate import Moments, NoClosedForm, Surrogate

# Intervals use at least 250 pairs of draws, and enough to put 10 beyond each end, up to 10,000.
_PAIRS, _IN_TAIL, _MOST_PAIRS = 250, 10, 10_000
# The rounding error of an index.
_ROUNDING = 1e-13
# An output's tail index ξ says that it exceeds t with a probability of about t^(-1/ξ), so its p-th
# moment exists if p ξ < 1. From this p ξ on, the moment rests on inputs too rare to have been run.
_HEAVY_TAIL = 0.5
# A tail is followed along this many lines. The output's usual variation is from this many points.
_TAIL_LINES, _USUAL_POINTS = 4, 64

#: Points (n, d) to values (n, ...).
Function = Callable[[Tensor], Tensor]

_SCRAMBLES = 8
_FIRST_POINTS = 2**7
# The points are doubled until the standard error is below these: for an index, and for an average
# as a fraction of the output's standard deviation.
_INDEX_ERROR, _AVERAGE_ERROR = 1e-3, 1e-4
# They are not doubled beyond this many evaluations of the surrogate, or this many values in all.
_MOST_EVALUATIONS, _MOST_VALUES = 2**19, 2**25
# Posterior variances come from this many sample paths, and so are good to about a tenth.
_PATHS = 128
# Paths are evaluated on at most this many points for each average. They enter only through their
# difference from the mean, which is small and needs no great relative accuracy.
_PATH_POINTS = 2**9

_FIRST_WALKS, _PILOT_POINTS = 2**7, 2**10
# The walks are doubled until every standard error is below the first. Above the second, it warns.
_GOAL, _WARN_ABOVE = 2e-3, 5e-3
# They are not doubled beyond this many evaluations of the surrogate, or this many values in all.
_MOST_WALK_EVALUATIONS, _MOST_WALK_VALUES = 2**20, 2**27
# Walks are taken in groups whose points, or whose values, are at most this many numbers.
_WORKING_NUMBERS = 2**21
# An output whose standard deviation is below this share of its size varies by rounding alone.
_CONSTANT = 1e-13


class SamplingWarning(UserWarning):
    """An analysis has used quasi-Monte Carlo, because the model has no closed form.

    Attributes:
        standard_error: The largest sampling error of any entry of the result, in its own units.
    """

    def __init__(self, what: str, reason: str, evaluations: int, standard_error: float) -> None:
        super().__init__(what, reason, evaluations, standard_error)
        self.standard_error = standard_error

    def __str__(self) -> str:
        what, reason, evaluations, error = self.args
        return (
            f"There is no closed form for {what}, as {reason}. Quasi-Monte Carlo on "
            f"{evaluations:,} points was used instead, with a standard error of {error:.1e}."
        )


def share(part: Tensor, whole: Tensor) -> Tensor:
    """part / whole, and 0 where there is nothing to share."""
    return torch.where(whole > 0, part / whole, 0)


def varying_outputs(surrogate: Surrogate) -> Tensor:
    """False for each output that is the same at different points, up to rounding: (outputs,)."""
    x, y = surrogate.runs
    return OutputSummary(y.detach().double().cpu().movedim(0, -1)).varies | bool((x == x[:1]).all())


class Integral(NamedTuple):
    """The posterior mean and variance of the average of f: scalars, or (outputs,)."""

    mean: Tensor
    variance: Tensor


class _SobolFields(NamedTuple):
    first_order: Tensor
    total: Tensor


class SobolIndices(_SobolFields):
    """Fractions of the variance: (d,), or (outputs, d). They are 0 for a constant output.

    Attributes:
        first_order: Var E[f | xⱼ] / Var f.
        total: E Var[f | all but xⱼ] / Var f.
        names: The inputs' names, for plots, or None. It is not a field of the tuple.
    """

    names: tuple[str, ...] | None = None

    def named(self, names: tuple[str, ...]) -> Self:
        """Set `names`, and return the same indices."""
        self.names = names
        return self


class MainEffect(NamedTuple):
    """The posterior mean and variance of E[f | xⱼ = value]: like the values, then any outputs."""

    mean: Tensor
    variance: Tensor


@contextmanager
def _moments(model: Surrogate | ExactGP, what: str, power: int) -> Iterator[Moments]:
    """Closed forms if there are any. Otherwise sampling, with a warning once it has been used.

    Args:
        power: The moment of the output that `what` needs: 1 for its mean, or 2 for its variance.
    """
    surrogate = as_surrogate(model)
    warn_of_heavy_tails(model, power, stacklevel=6)
    try:
        if not hasattr(surrogate, "closed_forms"):
            raise NoClosedForm(f"the model is a {type(model).__name__}")
        exact = surrogate.closed_forms()
    except NoClosedForm as refusal:
        reason = str(refusal)
    else:
        yield exact
        return
    yield (sampled := QuasiMonteCarlo(surrogate))
    warnings.warn(
        SamplingWarning(what, reason, sampled.evaluations, sampled.standard_error),
        stacklevel=5,  # Past this context manager, the analysis and its `no_grad`.
    )


def warn_of_heavy_tails(model: Surrogate | ExactGP, power: int, stacklevel: int) -> None:
    """Warn if the output's mean (`power` 1) or variance (2) may not exist.

    A surrogate's moments are always finite, because it levels off beyond its runs.
    """
    surrogate = as_surrogate(model)
    inputs = surrogate.inputs
    own_columns = isinstance(model, ExactGP) and model.train_inputs[0].shape[-1] != inputs.dim
    if inputs.distributions is None or np.isfinite(inputs.limits).all() or own_columns:
        return
    indices = _tail_indices(surrogate)
    axis = max(indices, key=indices.__getitem__)
    if power * indices[axis] >= _HEAVY_TAIL:
        moment = "mean" if power == 1 else "variance"
        warnings.warn(
            f"The output's {moment} may be infinite, or rest on values too rare to have been run: "
            f"input {inputs.names[axis]!r} gives it a heavy tail, with moments only below order "
            f"{1 / indices[axis]:.2g} or so. This result and its error bars leave that tail out. "
            "Use quantiles or the output's logarithm, or truncate the input.",
            RuntimeWarning,
            stacklevel=stacklevel,
        )


def _tail_indices(surrogate: Surrogate) -> dict[int, float]:
    """The largest tail index that each unbounded input gives any output.

    If f grows as xᵍ at the edge of the runs, its tail index is g times that of x.
    """
    inputs, (x, y) = surrogate.inputs, surrogate.runs
    worked = y.reshape(len(x), -1).isfinite().any(1)
    scores = inputs.normal_scores(x[worked].detach().double().cpu())
    engine = torch.quasirandom.SobolEngine(inputs.dim, scramble=True, seed=0)
    usual = inputs.quantiles(engine.draw(_USUAL_POINTS, dtype=torch.float64))

    # Each input has four steps on each side, (4, 2, d), from its median to the edge of the runs.
    edges = torch.stack([-scores.amin(0), scores.amax(0)]).clamp(2, REACH)
    sides = edges.new_tensor([[-1], [1]])
    steps = inputs.at_scores(sides * torch.stack([0 * edges, (edges - 1) / 2, edges - 1, edges]))
    far = inputs.at_scores(
        torch.stack([(REACH - 1) * sides, REACH * sides]).expand(2, 2, inputs.dim)
    )
    log_odds = float(torch.special.log_ndtr(edges.new_tensor([-REACH, 1 - REACH])).diff())
    index_of_x = (far - steps[0]).abs().log().diff(dim=0)[0] / log_odds
    growth_of_x = (steps[2:] - steps[0]).abs().log().diff(dim=0)[0]

    axes = np.flatnonzero(np.isinf(inputs.limits).any(0)).tolist()
    lines = usual[:_TAIL_LINES].repeat(len(axes), 4, 2, 1, 1)
    for line, axis in zip(lines, axes):
        line[..., axis] = steps[..., axis, None]
    points = torch.cat([usual, lines.flatten(0, -2)])
    means = surrogate.predict(points).mean.detach().double().cpu().reshape(len(points), -1)
    at_usual, along = means[: len(usual)], means[len(usual) :].unflatten(0, lines.shape[:-1])
    # A change that is small beside the usual variation is no growth, whatever its ratio.
    variation = (at_usual - at_usual.median(0).values).abs().quantile(0.75, dim=0)
    changes = (along - along[:, :1]).abs().mean(3).maximum(variation)
    growth = (changes[:, 3] / changes[:, 1:3].amax(1)).log().where(varying_outputs(surrogate), 0)
    indices = growth * (index_of_x / growth_of_x).T[axes, :, None]
    return dict(zip(axes, indices.nan_to_num(0, 0, 0).amax((1, 2)).tolist()))


def _if_varying(model: Surrogate | ExactGP, shares: Tensor, trailing: int) -> Tensor:
    """Zero the shares, (..., outputs, *trailing), of outputs that vary by rounding alone."""
    varies, outputs = varying_outputs(as_surrogate(model)), shares.shape[:-trailing]
    varies = varies.view(outputs) if varies.numel() == outputs.numel() else varies
    return shares * varies.to(shares.device)[(..., *[None] * trailing)]


def _require_independent_inputs(model: Surrogate | ExactGP) -> None:
    if as_surrogate(model).inputs.correlation is not None:
        raise ValueError(
            "Sobol' indices need independent inputs; this model's are correlated. Use "
            "`analysis.shapley_effects`, whose shares of the variance still sum to 1."
        )


@torch.no_grad()
def integral(model: Surrogate | ExactGP) -> Integral:
    """E f(x) over the inputs, with its posterior variance. O(N).

    On a box, multiply the mean by the box's volume, and the variance by its square, to get ∫ f dx.
    """
    require_own_units(model, "outcome_transform")
    with _moments(model, "the integral", 1) as moments:
        return Integral(*torch.broadcast_tensors(*moments.integral()))


@torch.no_grad()
def sobol_indices(model: Surrogate | ExactGP) -> SobolIndices:
    """First-order and total indices of the posterior mean, to about 1e-13. O(N) after set-up.

    The set-up is cubic in an axis's nodes, of which there may be 2,049.
    """
    _require_independent_inputs(model)
    with _moments(model, "the Sobol' indices", 2) as moments:
        *parts, whole = moments.variance_parts()
    shares = (_if_varying(model, share(part, whole).clamp(0, 1), 1) for part in parts)
    return SobolIndices(*shares).named(as_surrogate(model).inputs.names)


@torch.no_grad()
def second_order_indices(model: Surrogate | ExactGP) -> Tensor:
    """The share of the posterior mean's variance that each pair of inputs has only together.

    Entry [j, k] is (Var E[f | xⱼ, xₖ] − Var E[f | xⱼ] − Var E[f | xₖ]) / Var f. The result is
    (d, d) or (outputs, d, d), symmetric, and zero on the diagonal. O(N + d²), after the set-up of
    `sobol_indices`.
    """
    _require_independent_inputs(model)
    with _moments(model, "the second-order indices", 2) as moments:
        return _if_varying(model, moments.pair_shares().clamp(0, 1), 2)


@torch.no_grad()
def main_effect(model: Surrogate | ExactGP, axis: int | str, values: Any) -> MainEffect:
    """E[f | xⱼ = value], the average over all other inputs, with its posterior variance.

    Inputs that are correlated with xⱼ follow their distribution given its value.

    It is not centred: its own average is `integral(model).mean`. O(N) a value.

    Args:
        axis: j, or that input's name.
        values: Of any shape, in the input's own units; or levels of a categorical input.
    """
    require_own_units(model, "input_transform")
    require_own_units(model, "outcome_transform")
    inputs = as_surrogate(model).inputs
    axis = inputs.index(axis)
    values = inputs.read_values(axis, values)
    require_finite(values, "values", "Remove them.")
    # A spare value, the input's median, spares the layers below an empty tensor.
    median = inputs.quantiles(values.new_full((1, inputs.dim), 0.5))[:, axis]
    with _moments(model, "the main effect", 1) as moments:
        found = moments.main_effect(axis, torch.cat([median, values.flatten()]))
    parts = (part[..., 1:] for part in torch.broadcast_tensors(*found))
    shaped = (part.reshape((*part.shape[:-1], *values.shape)) for part in parts)
    # A batch of GPyTorch models keeps its dimensions in front.
    if moments.outputs_last:
        return MainEffect(*(part.movedim(-1 - values.ndim, -1) for part in shaped))
    return MainEffect(*shaped)


@torch.inference_mode(False)
@torch.no_grad()
def sobol_intervals(
    model: Surrogate | ExactGP, level: float = 0.95
) -> tuple[SobolIndices, SobolIndices]:
    """The lower and upper ends of intervals for the indices of f itself, given so few runs.

    The indices of some hundreds of posterior draws are computed in closed form. A draw's own
    roughness adds variance to every term, which would keep small indices from ever being zero. So
    each interval spans the percentiles both with that bias and without it, and always holds
    `sobol_indices(model)`. The result is the same at every call.

    Args:
        level: The probability that an interval holds its index, if the model is right.
    """
    if as_float64(level, "level").numel() != 1 or not 0 < level < 1:
        raise ValueError(f"`level` needs one number between 0 and 1; got {level!r}. Try 0.95.")
    pairs = min(max(_PAIRS, math.ceil(_IN_TAIL / (1 - level))), _MOST_PAIRS)
    _require_independent_inputs(model)
    with _moments(model, "the Sobol' indices", 2) as moments:
        first, total, whole = (part[..., None, None, :] for part in moments.variance_parts())
        parts = moments.drawn_variance_parts(pairs, torch.Generator().manual_seed(0))
    names, margin = as_surrogate(model).inputs.names, _ROUNDING
    if isinstance(moments, QuasiMonteCarlo):
        margin += NormalDist().inv_cdf((1 + level) / 2) * moments.standard_error
    estimate = share(torch.cat([first, total], -1), whole)
    drawn = share(parts[..., :-1], parts[..., -1:])
    # Half the difference within a pair is the part of a variance that is linear in the deviation.
    linear = (parts - parts.flip(-3)) / 2
    unbiased = estimate + share(linear[..., :-1] - estimate * linear[..., -1:], whole)
    ends = torch.stack(
        [_central_interval(part.flatten(-3, -2), level) for part in (drawn, unbiased)]
    )
    low, high = (
        SobolIndices(*_if_varying(model, end.clamp(0, 1), 1).chunk(2, -1)).named(names)
        for end in (ends[:, 0].amin(0) - margin, ends[:, 1].amax(0) + margin)
    )
    return low, high


def _central_interval(draws: Tensor, level: float) -> Tensor:
    """The two ends, (2, ..., K), from draws (..., n, K)."""
    # NumPy sorts far faster than torch, and its quantiles are quickest on sorted rows.
    ordered = np.sort(draws.mT.contiguous().numpy(force=True))
    tails = [(1 - level) / 2, (1 + level) / 2]
    return draws.new_tensor(np.quantile(ordered, tails, axis=-1, overwrite_input=True))


def sample_paths(
    model: Surrogate | ExactGP, k: int, *, seed: int | None = None
) -> Callable[[Any], Tensor]:
    """`model.sample_paths`, also for your own `ExactGP` on a (scaled) `SparseGridKernel`."""
    require_own_units(model, "input_transform")
    require_own_units(model, "outcome_transform")
    return as_surrogate(model).sample_paths(k, seed=seed)


@torch.no_grad()
def shapley_effects(model: Surrogate | ExactGP) -> Tensor:
    """Each input's share of the variance of the posterior mean: (d,) or (outputs, d).

    Reveal the inputs one at a time, in a random order. An input's effect is the variance that its
    value newly explains, averaged over all orders.

    The shares sum to 1, or are all 0 for a constant output. For independent inputs, each lies
    between the first-order and the total Sobol' index. Correlated inputs share what they explain
    together, so one that f never reads has an effect if it tells of one that f does.

    The estimate is by randomised quasi-Monte Carlo, and is the same at every call. It aims for a
    standard error of 0.002, within about a million predictions. If that leaves more than 0.005, a
    `SamplingWarning` says how much.
    """
    warn_of_heavy_tails(model, 2, stacklevel=4)
    walks = _Walks(as_surrogate(model))
    dim, outputs = walks.slopes.shape
    most = min(_MOST_WALK_EVALUATIONS, _MOST_WALK_VALUES // outputs) / (dim + 1) / _SCRAMBLES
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

    One sample takes an order and two independent points, and walks from the first point to the
    second in d steps. After k steps, the walk has the second point's first k inputs, and the others
    are drawn given those. Half the squared difference of f from its value at the walk's end is then
    an unbiased estimate of the variance that those k inputs leave, and each step lowers it by one
    input's effect.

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
        self._units[(deviations > 0) & (deviations < _CONSTANT * sizes)] = math.inf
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


class QuasiMonteCarlo:
    """A surrogate's `Moments`, from its predictions and sample paths. The same at every call.

    Every estimate is made on several independently scrambled Sobol' sequences, whose disagreement
    gives its standard error. Sensitivities use pick-freeze samples: with A and B two sets of
    points, Aⱼ is A with column j taken from B. The estimators are Saltelli's and Jansen's (Saltelli
    et al., Computer Physics Communications 181, 2010).

    Attributes:
        evaluations: At how many points the mean has been evaluated.
        standard_error: The largest of the last estimate, in its units or as a share of Var f.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._inputs = surrogate, surrogate.inputs
        self._outputs = surrogate.runs[1].shape[1:]
        self.outputs_last = bool(self._outputs)
        self.evaluations, self.standard_error = 0, 0.0
        self._varies = varying_outputs(surrogate)
        # Subtracting a typical value keeps an offset from swamping the sums of squares.
        pilot = self._mean(self._samples(0, 0, _FIRST_POINTS)[0])
        self._offset, self._deviation = pilot.median(0).values, pilot.std(0)

    def integral(self) -> tuple[Tensor, Tensor]:
        return self._average(lambda function, x: function(x).mean(0), 1)

    def main_effect(self, axis: int, held: Tensor) -> tuple[Tensor, Tensor]:
        def averages(function: Function, x: Tensor) -> Tensor:
            parts = []
            for values in held.to(x).split(max(_PATH_POINTS // len(x), 1)):
                points = self._inputs.holding(x.expand(len(values), -1, -1), axis, values[:, None])
                parts.append(function(points.flatten(0, 1)).unflatten(0, (-1, len(x))).mean(1))
            return torch.cat(parts)

        mean, variance = self._average(averages, len(held))
        return mean.movedim(0, -1), variance.movedim(0, -1)

    def variance_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._variance_parts

    @cached_property
    def _variance_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        def indices(sums: Tensor) -> Tensor:
            parts = _variance_parts(sums)
            return share(parts[:-1], parts[-1] * self._varies)

        dim = self._inputs.dim
        sums = self._converged(
            lambda a, b: _pick_freeze(self._centred, a, b), dim + 2, indices, _INDEX_ERROR
        )[0]
        first, total, whole = _variance_parts(sums).movedim(0, -1).split([dim, dim, 1], -1)
        return first, total, whole

    def pair_shares(self) -> Tensor:
        def products(a: Tensor, b: Tensor) -> Tensor:
            # f(Aⱼ) − f(A) and f(Bₖ) − f(B) have in common only the interaction of j and k.
            (at_a, from_a), (at_b, from_b) = (_changes(self._centred, *p) for p in ((a, b), (b, a)))
            pairs = torch.einsum("jn...,kn...->jk...", from_a, from_b) / len(a)
            both = torch.cat([at_a, at_b])
            moments = torch.stack([both.mean(0), both.square().mean(0)])
            return torch.cat([(pairs + pairs.transpose(0, 1)).flatten(0, 1) / 2, moments])

        def shares(sums: Tensor) -> Tensor:
            pairs = share(sums[:-2], (sums[-1] - sums[-2] ** 2) * self._varies).unflatten(
                0, (dim, dim)
            )
            return pairs.movedim((0, 1), (-2, -1)) * (1 - torch.eye(dim))

        dim = self._inputs.dim
        return shares(self._converged(products, 2 * dim + 2, shares, _INDEX_ERROR)[0])

    def drawn_variance_parts(self, pairs: int, generator: torch.Generator) -> Tensor:
        count, dim = min(pairs, _PATHS), self._inputs.dim
        deviations = self._deviations(count, generator.initial_seed())

        def mean_and_draws(x: Tensor) -> Tensor:
            drawn = deviations(x)
            return self._centred(x)[:, None] + torch.cat([0 * drawn[:, :1], drawn, -drawn], 1)

        parts = _variance_parts(_pick_freeze(mean_and_draws, *self._samples(0, 0, _PATH_POINTS)))
        # So few points measure what a draw changes well, but not the parts themselves.
        changes = (parts[:, 1:] - parts[:, :1]).unflatten(1, (2, count))
        changes = changes.movedim((1, 2, 0), (-3, -2, -1))
        return (
            torch.cat(self.variance_parts(), -1).view(*self._outputs, 1, 1, 2 * dim + 1) + changes
        )

    def _average(
        self, averages: Callable[[Function, Tensor], Tensor], cost: int
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of a linear functional, with the sampling error added."""
        mean, errors = self._converged(
            lambda a, _: averages(self._centred, a),
            cost,
            lambda sums: sums,
            (_AVERAGE_ERROR * self._deviation).where(self._varies, math.inf),
        )
        deviations = self._deviations(_PATHS, seed=0)
        count = max(_PATH_POINTS * 4 // 2 ** math.ceil(math.log2(cost)), _FIRST_POINTS // 4)
        # The sampling errors of two sequences are independent, and so vanish from their product.
        first, second = (averages(deviations, self._samples(at, 0, count)[0]) for at in (0, 1))
        paths = -1 - len(self._outputs)
        return self._offset + mean, (first * second).mean(paths).clamp_min(0) + errors**2

    def _converged(
        self,
        average: Callable[[Tensor, Tensor], Tensor],
        cost: int,
        result: Callable[[Tensor], Tensor],
        goal: Tensor | float,
    ) -> tuple[Tensor, Tensor]:
        """`average(A, B)` on enough points, and the standard error of the `result` made from it.

        Args:
            cost: The evaluations that `average` makes for each row of A.
        """
        most = min(_MOST_EVALUATIONS, _MOST_VALUES // self._outputs.numel()) / cost / _SCRAMBLES
        done, count, totals = 0, _FIRST_POINTS, torch.zeros(())
        while True:
            new = [average(*self._samples(at, done, count)) for at in range(_SCRAMBLES)]
            totals, done = totals + count * torch.stack(new), done + count
            errors = torch.stack([result(each / done) for each in totals]).std(0) / _SCRAMBLES**0.5
            if (errors <= goal).all() or 2 * done > most:
                self.standard_error = float(errors.max())
                return totals.mean(0) / done, errors
            count = done

    def _samples(self, scramble: int, start: int, count: int) -> tuple[Tensor, Tensor]:
        """A and B, each (count, d), from this stretch of one scrambled sequence."""
        engine = torch.quasirandom.SobolEngine(2 * self._inputs.dim, scramble=True, seed=scramble)
        a, b = engine.fast_forward(start).draw(count, dtype=torch.float64).chunk(2, 1)
        return self._inputs.from_uniform(a), self._inputs.from_uniform(b)

    def _mean(self, x: Tensor) -> Tensor:
        self.evaluations += len(x)
        return self._surrogate.predict(x).mean.detach().double().cpu()

    def _centred(self, x: Tensor) -> Tensor:
        return self._mean(x) - self._offset

    def _deviations(self, count: int, seed: int) -> Function:
        """Sample paths less the mean, as a function to (n, count, ...)."""
        paths = self._surrogate.sample_paths(count, seed=seed)
        return lambda x: paths(x).cpu().transpose(0, 1) - self._mean(x)[:, None]


def _changes(function: Function, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """f(A), (n, ...), and f(Aⱼ) − f(A) for every j, (d, n, ...)."""
    at_a = function(a)
    axes = torch.arange(a.shape[1])
    return at_a, torch.stack([function(torch.where(axes == j, b, a)) - at_a for j in axes])


def _pick_freeze(function: Function, a: Tensor, b: Tensor) -> Tensor:
    """Averages (3d + 2, ...) of f(B) Δⱼ, Δⱼ and Δⱼ² / 2 for Δⱼ = f(Aⱼ) − f(A), then of f and f²."""
    (at_a, changes), at_b = _changes(function, a, b), function(b)
    both = torch.cat([at_a, at_b])
    by_input = (at_b * changes).mean(1), changes.mean(1), changes.square().mean(1) / 2
    return torch.cat([*by_input, torch.stack([both.mean(0), both.square().mean(0)])])


def _variance_parts(averages: Tensor) -> Tensor:
    """Var E[f | xⱼ], E Var[f | all but xⱼ] and Var f, (2d + 1, ...), from `_pick_freeze`."""
    (products, changes, total), (mean, square) = averages[:-2].chunk(3), averages[-2:]
    return torch.cat([products - mean * changes, total, (square - mean**2)[None]])
