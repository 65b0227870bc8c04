"""Which inputs explain some observations: their posterior distribution, by sequential Monte Carlo.

Particles drawn from the prior are reweighted, resampled and moved (Del Moral, Doucet and Jasra,
2006), while extra variance in the noise is taken away in steps. The moves use a mixture of normal
distributions fitted to the particles, so they follow thin ridges and jump between modes. All of
them move at once, because a surrogate is cheap only in batches.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import chdtrc, logsumexp, ndtr, softmax
from torch import Tensor

from gpsparse._callers import warn_caller
from gpsparse._checks import as_float64, positive_integer, require_finite
from gpsparse.analysis.reliability import (
    LAST_SCORE,
    Columns,
    Mixture,
    log_normal_density,
    points_at,
    resample,
)
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.labels import by_label, labels_of
from gpsparse.inputs.space import Inputs
from gpsparse.models.conditioning import require_own_units
from gpsparse.models.gp import as_surrogate
from gpsparse.surrogate import Outputs, Surrogate, outputs_of

_PILOT_PARTICLES = 500
# The most steps in the extra variance, moves after each of them, and moves at the end.
_MOST_STAGES, _MOST_MOVES, _MOST_FINAL_MOVES = 200, 20, 100
_CONVERGED_R_HAT = 1.01
# A warning is given if noise would leave so large a misfit less often than this.
_LEAST_P_VALUE = 1e-4
# An unknown noise level is log-uniform between these multiples of the runs' typical misfit.
_NOISE_RANGE = 1e-6, 10.0
# Stands for a squared residual that has overflowed.
_HOPELESS = 1e100


class Observations:
    """Measured values of some outputs, and their noise, as `calibrate` takes them. Checked."""

    def __init__(self, observed: Any, noise: Any) -> None:
        self.labels, values = _labelled(observed, "observed")
        if values.ndim > 2 or np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(
                "`observed` needs a finite value for each output, or a row of them for each "
                f"repeated measurement; got {observed!r}. Mark an unobserved output with NaN."
            )
        self.values = np.atleast_2d(values)
        self.noise = None if noise is None else self._checked_noise(noise)

    def _checked_noise(self, given: Any) -> Floats:
        """Standard deviations (m,), or a covariance (m, m), in the order of the values."""
        (labels, noise), count = _labelled(given, "noise"), self.values.shape[1]
        if labels is not None and self.labels is not None:
            if lacking := [label for label in self.labels if label not in labels]:
                raise ValueError(f"`noise` needs every observed output; it lacks {lacking[0]!r}.")
            noise = noise[np.ix_(*[[labels.index(label) for label in self.labels]] * noise.ndim)]
        elif labels is not None:
            raise ValueError("`noise` names its outputs, so `observed` needs to name them too.")
        if noise.shape not in ((), (count,), (count, count)):
            raise ValueError(
                f"`noise` needs one standard deviation, one for each of the {count:,} values in "
                f"`observed`, or their covariance matrix; got shape {noise.shape}."
            )
        seen = ~np.isnan(self.values).all(0)
        if noise.ndim == 2:
            _require_covariance(noise[np.ix_(seen, seen)], self.values[:, seen])
            return noise
        noise = np.broadcast_to(noise, count)
        if (bad := seen & ~((noise > 0) & (noise < np.inf))).any():
            raise ValueError(
                f"`noise` needs positive standard deviations; got {noise[bad][0]:g}. For exact "
                "data give the misfit that you would accept, and for an unknown level give None."
            )
        return noise

    def columns(self, outputs: Outputs) -> list[int]:
        """The output that each value belongs to."""
        if self.labels is not None:
            return outputs.indices(self.labels)
        if (count := self.values.shape[1]) != len(outputs):
            raise ValueError(
                f"`observed` needs {len(outputs):,} values, one for each of {outputs}; got "
                f"{count:,}. Mark an unobserved output with NaN, or pass a dictionary by name. "
                "Repeated measurements go in rows."
            )
        return list(range(count))


def _labelled(given: Any, name: str) -> tuple[list[Any] | None, Floats]:
    """The keys of a dictionary or the names in a table, if any, and the values, outputs last."""
    if isinstance(given, Mapping):
        return list(given), as_float64(list(given.values()), name).numpy(force=True).T
    labels = labels_of(given)
    values = given if labels is None else by_label(given, labels, name)
    return labels, as_float64(values, name).numpy(force=True).copy()


def _require_covariance(matrix: Floats, values: Floats) -> None:
    rounding = 1e-6 * np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    symmetric = np.isfinite(matrix).all() and (np.abs(matrix - matrix.T) <= rounding).all()
    if not symmetric or torch.linalg.cholesky_ex(torch.from_numpy(matrix)).info:
        raise ValueError(
            "A matrix as `noise` needs to be a covariance, symmetric and positive definite; this "
            "one is not. If it is singular, add the instrument's own variance to its diagonal."
        )
    if np.isnan(values).any():
        raise ValueError(
            "With a covariance as `noise`, every row of `observed` needs the same outputs; some "
            "have gaps. Leave out those rows."
        )


class Prior:
    """The inputs' distribution given the fixed ones, as a map from independent normal scores.

    Attributes:
        free: The positions of the inputs that are not fixed.
    """

    def __init__(self, inputs: Inputs, fixed: Mapping[Any, Any] | None) -> None:
        if fixed is not None and not hasattr(fixed, "items"):
            raise ValueError(f'`fixed` needs values by input, as {{"mass": 2.0}}; got {fixed!r}.')
        given = {} if fixed is None else {inputs.index(key): each for key, each in fixed.items()}
        self._inputs, self._held = inputs, list(given)
        self.free = [axis for axis in range(inputs.dim) if axis not in given]
        if not self.free:
            raise ValueError("`fixed` needs to leave an input to infer; it holds all of them.")
        point = points_at(inputs, np.zeros((1, inputs.dim)))
        table = inputs.labelled(point) | {inputs.names[axis]: [given[axis]] for axis in given}
        self._point = inputs.read(table).reshape(1, inputs.dim)
        require_finite(self._point[0], "fixed", "Leave out an input that is not known.")
        # With the fixed inputs first, the correlation's Cholesky factor gives the conditional.
        order, count = self._held + self.free, len(given)
        correlation = np.eye(inputs.dim) if inputs.correlation is None else inputs.correlation
        root = np.linalg.cholesky(correlation[np.ix_(order, order)])
        inputs.warp(self._point.numpy())  # Checks the support.
        scores = inputs.normal_scores(self._point).numpy()[0, self._held]
        self._shift = root[count:, :count] @ np.linalg.solve(root[:count, :count], scores)
        self._root = root[count:, count:]

    def points(self, z: Floats) -> Tensor:
        """Points (n, d), from the first columns of z."""
        scores = np.zeros((len(z), self._inputs.dim))
        scores[:, self.free] = self._shift + z[:, : len(self.free)] @ self._root.T
        x = self._inputs.at_scores(torch.from_numpy(scores.clip(-LAST_SCORE, LAST_SCORE)))
        x[:, self._held] = self._point[:, self._held]
        return x


class Likelihood:
    """The density of the observations, given scores (n, `dim`).

    They are normal about the surrogate's mean, with covariance σ²N + s²(x) C. N is the noise's, and
    σ is 1 unless it is inferred, from one more score. C is the covariance between the outputs of
    the surrogate's error, near the points last given to `localise`, and s²(x) scales it to the
    error bars at x. One basis makes both matrices diagonal, so a point costs O(m²) for m outputs.

    Attributes:
        columns, means: The outputs that were observed, and the average of each one's values.
        count: The number of values, with repeats.
        noise_variances: The diagonal of N, for those averages.
    """

    def __init__(self, surrogate: Surrogate, observations: Observations, prior: Prior) -> None:
        seen = ~np.isnan(observations.values).all(0)
        self.columns = np.array(observations.columns(outputs_of(surrogate)))[seen].tolist()
        self._outputs = Columns(surrogate, self.columns)
        values, noise = observations.values[:, seen], observations.noise
        self.prior, self.infers_noise = prior, noise is None
        self.dim = len(prior.free) + self.infers_noise
        repeats = (~np.isnan(values)).sum(0)
        self.means, self.count = np.nanmean(values, 0), int(repeats.sum())
        noise = np.ones_like(observations.values[0]) if noise is None else noise
        self._root = noise[seen] if noise.ndim == 1 else np.linalg.cholesky(noise[seen][:, seen])
        # Repeats enter through their averages, and through their scatter about those.
        self._scatter = np.square(self._whiten(np.nan_to_num(values - self.means))).sum()
        self._root = self._root / np.sqrt(repeats)
        self.noise_variances = np.square(self._root.reshape(len(repeats), -1)).sum(1)
        runs = self._outputs.at_runs
        self.run_spread = math.sqrt(np.nanvar(runs, 0).mean())
        squares = np.nanmean((runs - self.means) ** 2) + self._scatter / self.count
        self._typical_misfit = math.sqrt(squares) or 1.0

    def _whiten(self, values: Floats) -> Floats:
        if self._root.ndim == 1:
            return values / self._root
        return solve_triangular(self._root, values.T, lower=True, check_finite=False).T

    def localise(self, z: Floats, random: np.random.Generator) -> None:
        """Measure C near these scores: its correlations on sample paths, and its diagonal."""
        # Many outputs get fewer paths and points, which bounds the memory and the decomposition.
        outputs = len(self.columns)
        count, size = int(np.clip(2**15 // outputs, 16, 128)), int(np.clip(2**14 // outputs, 8, 32))
        x = self.prior.points(z[random.choice(len(z), size)])
        self._variances = np.median(self._outputs.moments(x)[1], 0)
        drawn = self._outputs.paths(x, count, random)
        errors = _unit_columns(drawn - drawn.mean(0)).reshape(-1, outputs)
        errors = self._whiten(_unit_columns(errors) * np.sqrt(self._variances))
        singular_values, self._basis = np.linalg.svd(errors, full_matrices=False)[1:]
        self._spectrum = singular_values**2
        # s² is an average of ratios of variances, over the outputs whose error rivals their noise.
        noise = self.noise_variances * self.noise_levels(z).min() ** 2
        self._weights = 1 / (self._variances + noise)
        self._weights /= self._weights @ self._variances or 1.0

    def noise_levels(self, z: Floats) -> Floats:
        """σ, (n,)."""
        if not self.infers_noise:
            return np.ones(len(z))
        least, most = _NOISE_RANGE
        return self._typical_misfit * least * (most / least) ** ndtr(z[:, -1])

    def residuals(self, z: Floats) -> Floats:
        """All that the density needs, with a row for each point.

        The columns are σ², s², the squared residual outside the basis, and those along it.
        """
        mean, variance = self._outputs.moments(self.prior.points(z))
        with np.errstate(over="ignore", invalid="ignore"):
            whitened = self._whiten(mean - self.means)
            along = whitened @ self._basis.T
            rest = self._scatter + np.square(whitened - along @ self._basis).sum(1)
            rows = np.c_[self.noise_levels(z) ** 2, variance @ self._weights, rest, along**2]
        return np.fmin(rows, _HOPELESS)

    def error_ratios(self, residuals: Floats, extra: float = 0.0) -> Floats:
        """The surrogate's variance over the noise's along each vector of the basis, (n, r)."""
        return np.outer(residuals[:, 1] / (residuals[:, 0] + extra), self._spectrum)

    def misfits(self, residuals: Floats, extra: float = 0.0) -> Floats:
        """χ², (n,), with `extra` added to σ²."""
        along = residuals[:, 3:] / (1 + self.error_ratios(residuals, extra))
        return (residuals[:, 2] + along.sum(1)) / (residuals[:, 0] + extra)

    def log_density(self, residuals: Floats, extra: float = 0.0) -> Floats:
        """(n,), up to a constant, with `extra` added to σ²."""
        log_determinant = np.log1p(self.error_ratios(residuals, extra)).sum(1)
        log_determinant += self.count * np.log(residuals[:, 0] + extra)
        return -0.5 * (self.misfits(residuals, extra) + log_determinant)


def _unit_columns(values: Floats) -> Floats:
    """Values scaled to unit length along their first axis, where they are not zero."""
    lengths = np.linalg.norm(values, axis=0)
    return values / np.where(lengths > 0, lengths, 1)


class Particles:
    """Scores that follow the prior times a power of the likelihood.

    The usual way there is by growing powers. But where the variance depends on the point, as it
    does here, those make the distribution collapse all at once, and the particles are left behind.

    Attributes:
        z, residuals: The scores, (n, dim), and the likelihood's `residuals` there.
    """

    def __init__(
        self, likelihood: Likelihood, size: int, random: np.random.Generator, power: float = 1.0
    ) -> None:
        self._likelihood, self._random, self._power = likelihood, random, power
        self.z = random.standard_normal((size, likelihood.dim))
        self.residuals, self._step = likelihood.residuals(self.z), 0.5
        # With this much extra variance the likelihood is flat, and so the prior is the target.
        self._extra = 1e3 * likelihood.count * float(self.residuals.sum(1).max())
        for stages_left in reversed(range(_MOST_STAGES)):
            extra = self._next_extra() if stages_left else 0.0
            rows = resample(self._weights(extra), size, random)
            self.z, self.residuals, self._extra = self.z[rows], self.residuals[rows], extra
            self._move(1.0, _MOST_MOVES)
            if extra == 0:
                break

    def _log_likelihood(self, residuals: Floats, extra: float) -> Floats:
        return self._power * self._likelihood.log_density(residuals, extra)

    def _weights(self, extra: float) -> Floats:
        now, then = (self._log_likelihood(self.residuals, each) for each in (self._extra, extra))
        return softmax(then - now)

    def _next_extra(self) -> float:
        """The extra variance at which half of the effective sample size is left."""

        def spare(log_extra: float) -> float:
            return 1 / np.square(self._weights(math.exp(log_extra))).sum() - len(self.z) / 2

        least = math.log(1e-9 * min(self.residuals[:, 0].min(), self._extra))
        if spare(least) >= 0:
            return 0.0
        return math.exp(brentq(spare, least, math.log(self._extra), xtol=1e-3))

    def mix(self) -> float:
        """Move until the particles have forgotten their start and ceased to drift. Gives R-hat."""

        def watched() -> Floats:
            return np.c_[self.z, self._likelihood.log_density(self.residuals)]

        start = after = watched()
        for _ in range(_MOST_FINAL_MOVES // 10):
            self._move(2.0, 10)
            before, after = after, watched()
            # Chains that began in the same quarter form a group, as in the nested R-hat of
            # Margossian et al. (2024). No groups could begin further apart.
            quarters = np.array_split(np.take_along_axis(after, start.argsort(0), 0), 4)
            r_hat = max(_r_hat(quarters), _r_hat([before, after]))
            if r_hat < _CONVERGED_R_HAT:
                break
        return r_hat

    def _move(self, renewals: float, most: int) -> None:
        """At most this many moves, until they add up to `renewals` independent draws a particle.

        Each half of the particles moves by a mixture that was fitted to the other half. One fitted
        to themselves would be too narrow for them, and would hold them back.
        """
        first, second = slice(len(self.z) // 2), slice(len(self.z) // 2, None)
        for moving, others in ((first, second), (second, first)):
            # Small components follow the shape. One that spans them all reaches beyond its edges.
            fine = Mixture.fitted(self.z[others], self._random).with_tails(0.1)
            coarse = Mixture.fitted(self.z[others], self._random, most=1).with_tails(0.5)
            mixture, done = Mixture.joined([(0.8, fine), (0.2, coarse)]), 0.0
            for _ in range(most):
                done += self._metropolis(self.z[moving], self.residuals[moving], mixture)
                if done >= renewals:
                    break

    def _metropolis(self, z: Floats, residuals: Floats, mixture: Mixture) -> float:
        """One move, in place. Gives the mean squared step, where a fresh draw counts as 1.

        Half of the proposals are fresh draws from the mixture. The others are Crank-Nicolson steps
        within a component that the particle may belong to. Both leave the mixture unchanged, so
        both are accepted by the ratio of the target to the mixture.
        """
        random, size, parts = self._random, len(z), mixture.log_parts(z)
        jumps = random.random(size) < 0.5
        chances = np.where(jumps, mixture.shares[:, None], softmax(parts, 0))
        components = (chances.cumsum(0)[:-1] < random.random(size)).sum(0)
        steps, centres = np.where(jumps, 1, self._step)[:, None], mixture.means[components]
        moved = centres + np.sqrt(1 - steps**2) * (z - centres)
        moved += steps * mixture.deviations(components, random)
        new = self._likelihood.residuals(moved)
        gain = self._log_likelihood(new, self._extra) - self._log_likelihood(residuals, self._extra)
        gain += log_normal_density(moved) - log_normal_density(z)
        gain -= mixture.log_density(moved) - logsumexp(parts, 0)
        accepted = gain > -random.exponential(size=size)
        z[accepted], residuals[accepted] = moved[accepted], new[accepted]
        self._step = min(1, self._step * math.exp(accepted[~jumps].mean() - 0.35))
        return float(accepted @ steps[:, 0] ** 2 / size)


def _r_hat(groups: list[Floats]) -> float:
    """√(1 + the variance between groups over that within them), of ranks, for the worst column."""
    ranks = [np.searchsorted(np.sort(column), column) for column in np.concatenate(groups).T]
    ranked = np.split(np.array(ranks, float).T, np.cumsum([len(group) for group in groups[:-1]]))
    between = np.var([group.mean(0) for group in ranked], 0)
    within = np.mean([group.var(0) for group in ranked], 0)
    return math.sqrt(1 + (between / np.maximum(within, 1e-300)).max())


@dataclass(frozen=True, repr=False)
class Calibration:
    """Equally weighted draws from the posterior. Printing it gives a table.

    Attributes:
        samples: (n, d) the inputs, in their own units. Fixed ones have their values.
        noise: (n,) the noise's standard deviation, if it was inferred; otherwise None.
        r_hat: The largest R-hat of any unknown or of the likelihood. Below 1.01 is converged.
        p_value: The chance that noise and the surrogate's error leave a misfit as large as the best
            draw's. It is NaN if the noise was inferred, since that absorbs any misfit.
        surrogate_error: The surrogate's standard deviation over the noise's, at a typical draw.
            Unless it is well below 1, more runs would narrow the posterior.
        inputs, observations: The inputs' names and prior, and the data.
    """

    samples: Tensor
    noise: Tensor | None
    r_hat: float
    p_value: float
    surrogate_error: float
    inputs: Inputs
    observations: Observations

    @property
    def converged(self) -> bool:
        return self.r_hat < _CONVERGED_R_HAT

    def __repr__(self) -> str:
        rows = list(zip(self.inputs.names, self.samples.T))
        rows += [] if self.noise is None else [("(noise)", self.noise)]
        width = max(len(name) for name, _ in rows)
        lines = [" " * width + "".join(f"{head:>12}" for head in ("mean", "sd", "2.5%", "97.5%"))]
        for axis, (name, draws) in enumerate(rows):
            if axis in self.inputs.categories:
                levels = enumerate(self.inputs.categories[axis].levels)
                cells = [f"  {level} {(draws == at).double().mean():.1%}" for at, level in levels]
            else:
                ends = draws.quantile(draws.new_tensor([0.025, 0.975]))
                numbers = draws.mean(), (draws - draws[0]).std(), *ends
                cells = [f"{number:12.5g}" for number in numbers]
            lines.append(name.ljust(width) + "".join(cells))
        fit = "" if self.noise is not None else f", p-value of the fit {self.p_value:.2g}"
        lines.append(
            f"{len(self.samples):,} draws, R-hat {self.r_hat:.3f}{fit}; the surrogate's error is "
            f"{self.surrogate_error:.2g} of the noise."
        )
        return "\n".join(lines)


def calibrate(
    model: Surrogate | ExactGP,
    observed: Any,
    noise: Any = None,
    *,
    fixed: Mapping[Any, Any] | None = None,
    draws: int = 2000,
    seed: int = 0,
) -> Calibration:
    """The posterior of the inputs, given that observed = f(x) + normal noise.

    The prior is the inputs' distribution. The surrogate's error, with its correlation between
    outputs, is added to the noise. It warns if the sampler has not converged, or if no input
    explains the data. The cost is some tens of predictions for each draw.

    Args:
        observed: One value for each output, with NaN for those not observed; or a dictionary or
            Series of some of them by name. Repeated measurements go in rows, (repeats, outputs).
        noise: One standard deviation; one for each value, in the same form as `observed`; a
            covariance matrix; or None, to infer one standard deviation for all.
        fixed: The values of inputs that are known, by name or number.
        draws: How many. More of them also find smaller modes.
    """
    require_own_units(model, "input_transform")
    require_own_units(model, "outcome_transform")
    surrogate, observations = as_surrogate(model), Observations(observed, noise)
    draws, random = positive_integer(draws, "draws"), np.random.default_rng(seed)
    likelihood = Likelihood(surrogate, observations, Prior(surrogate.inputs, fixed))
    # The surrogate's errors are measured over the prior, then where a pilot finds the posterior.
    likelihood.localise(random.standard_normal((_PILOT_PARTICLES, likelihood.dim)), random)
    likelihood.localise(Particles(likelihood, _PILOT_PARTICLES, random).z, random)
    particles = Particles(likelihood, max(draws, 4 * _PILOT_PARTICLES), random)
    r_hat, residuals = particles.mix(), particles.residuals
    best = likelihood.misfits(residuals).min()
    ratios = likelihood.error_ratios(residuals).sum(1) / len(likelihood.columns)
    z, inferred = random.permutation(particles.z)[:draws], likelihood.infers_noise
    result = Calibration(
        likelihood.prior.points(z),
        torch.from_numpy(likelihood.noise_levels(z)) if inferred else None,
        r_hat,
        math.nan if inferred else float(chdtrc(likelihood.count, best)),
        math.sqrt(np.median(ratios)),
        surrogate.inputs,
        observations,
    )
    for doubt in _doubts(result, likelihood):
        warn_caller(doubt)
    return result


def _doubts(result: Calibration, likelihood: Likelihood) -> list[str]:
    """Reasons not to trust a result, each with its remedy."""
    doubts, inputs, free = [], result.inputs, likelihood.prior.free
    check = "Check the data's units and order, the inputs' ranges, and the simulator."
    x = result.samples.numpy()
    outside = ((x < inputs.lower) | (x > inputs.upper))[:, free].mean(0)
    if result.p_value < _LEAST_P_VALUE:
        doubts.append(
            "No input explains the data: noise of this level would leave the best fit's misfit "
            f"with a probability of {result.p_value:.1e}. The posterior is too narrow, and may be "
            f"in the wrong place. {check} If the noise may be larger, pass noise=None."
        )
    elif outside.max() > 0.5:
        doubts.append(
            f"No plausible input explains the data: {inputs.names[free[outside.argmax()]]!r} has "
            f"to lie far in its prior's tail, where the surrogate extrapolates. {check}"
        )
    elif result.noise is not None and (level := result.noise.median()) > likelihood.run_spread:
        doubts.append(
            f"No input explains the data: the inferred noise, {level:.3g}, exceeds all that the "
            f"outputs vary between runs, {likelihood.run_spread:.3g}. {check}"
        )
    if result.noise is not None and likelihood.count <= len(free):
        doubts.append(
            f"The noise level is hardly determined by {likelihood.count} values for {len(free)} "
            "inputs, so the posterior reflects its prior. Give `noise`, or fix some inputs."
        )
    if not result.converged:
        doubts.append(
            f"The sampler has not converged: R-hat is {result.r_hat:.3f}, and should be below "
            f"{_CONVERGED_R_HAT}. Ask for more `draws`, or fix inputs that the data cannot tell "
            "apart."
        )
    return doubts
