"""Which inputs explain some observations: their posterior distribution, by sequential Monte Carlo.

Particles drawn from the prior are reweighted by growing powers of the likelihood, resampled and
moved (Del Moral, Doucet and Jasra, 2006). The moves use a mixture of normal distributions fitted to
the particles, so they follow thin ridges and jump between modes. All of them move at once, because
a surrogate is cheap only in batches.
"""

import math
import warnings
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

from gpsparse._checks import as_float64, positive_integer
from gpsparse.analysis.reliability import (
    Mixture,
    ScoreFunction,
    as_columns,
    log_normal_density,
    narrowed,
    points_at,
    resample,
)
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Inputs
from gpsparse.models.conditioning import require_own_units
from gpsparse.models.gp import as_surrogate
from gpsparse.outputs import Outputs
from gpsparse.surrogate import Surrogate, outputs_of

_PILOT_PARTICLES = 500
# The most steps in the likelihood's power, moves after each of them, and moves at the end.
_MOST_STAGES, _MOST_MOVES, _MOST_FINAL_MOVES = 200, 20, 150
_CONVERGED_R_HAT = 1.01
# A warning is given if noise would leave so large a misfit less often than this.
_LEAST_P_VALUE = 1e-4
# An unknown noise level is log-uniform between these multiples of the runs' typical misfit.
_NOISE_RANGE = 1e-6, 10.0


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
    labels = list(given.keys()) if hasattr(given, "iloc") else []
    named = labels and all(isinstance(label, str) for label in labels)
    return labels if named else None, as_float64(given, name).numpy(force=True).copy()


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


class Scores:
    """The map from independent standard normal scores of the free inputs to whole points.

    Attributes:
        free: The positions of the inputs that are not fixed.
    """

    def __init__(self, inputs: Inputs, fixed: Mapping[Any, Any] | None) -> None:
        self._inputs = inputs
        self._fixed = {inputs.index(axis): float(value) for axis, value in (fixed or {}).items()}
        self.free = [axis for axis in range(inputs.dim) if axis not in self._fixed]

    def points(self, z: Floats) -> Tensor:
        """Points (n, d), from the first columns of z."""
        whole = np.zeros((len(z), self._inputs.dim))
        whole[:, self.free] = z[:, : len(self.free)]
        x = points_at(self._inputs, whole)
        x[:, list(self._fixed)] = x.new_tensor(list(self._fixed.values()))
        return x


class Likelihood:
    """The log density of the observations, as a function of scores (n, `dim`).

    They are normal about the surrogate's mean, with covariance σ²N + s²(x) C. N is the noise's, and
    σ is 1 unless it is inferred, from one more score. C is the covariance between the outputs of
    the surrogate's error, near the points last given to `localise`, and s²(x) scales it to the
    error bars at x. One basis makes both matrices diagonal, so a point costs O(m²) for m outputs.

    Attributes:
        columns, means: The outputs that were observed, and the average of each one's values.
        count: The number of values, with repeats.
    """

    def __init__(self, surrogate: Surrogate, observations: Observations, scores: Scores) -> None:
        seen = ~np.isnan(observations.values).all(0)
        self.columns = np.array(observations.columns(outputs_of(surrogate)))[seen].tolist()
        self._surrogate, self._places = narrowed(surrogate, self.columns)
        values, noise = observations.values[:, seen], observations.noise
        self.scores, self.infers_noise = scores, noise is None
        self.dim = len(scores.free) + self.infers_noise
        repeats = (~np.isnan(values)).sum(0)
        self.means, self.count = np.nanmean(values, 0), int(repeats.sum())
        noise = np.ones(len(seen)) if noise is None else noise
        self._root = noise[seen] if noise.ndim == 1 else np.linalg.cholesky(noise[seen][:, seen])
        # Repeats enter through their averages, and through their scatter about those.
        self._scatter = np.square(self._whiten(np.nan_to_num(values - self.means))).sum()
        self._root = self._root / np.sqrt(repeats)
        runs = as_columns(surrogate.runs[1])[:, self.columns]
        self.run_spread = math.sqrt(np.nanvar(runs, 0).mean())
        self._typical_misfit = (
            math.sqrt(np.nanmean((runs - self.means) ** 2) + self._scatter / self.count) or 1.0
        )

    def _whiten(self, values: Floats) -> Floats:
        if self._root.ndim == 1:
            return values / self._root
        return solve_triangular(self._root, values.T, lower=True, check_finite=False).T

    def _predict(self, x: Tensor) -> tuple[Floats, Floats]:
        prediction = self._surrogate.predict(x)
        mean, variance = (as_columns(part) for part in (prediction.mean, prediction.variance))
        return mean[:, self._places], variance[:, self._places]

    def localise(self, z: Floats, random: np.random.Generator) -> None:
        """Measure C near these scores: its correlations on sample paths, and its diagonal."""
        # Many outputs get fewer paths and points, which bounds the memory and the decomposition.
        outputs = len(self.columns)
        count, size = int(np.clip(2**15 // outputs, 16, 128)), int(np.clip(2**14 // outputs, 8, 32))
        x = self.scores.points(z[random.choice(len(z), size)])
        variance = self._predict(x)[1]
        self._variances = np.median(variance, 0)
        paths = self._surrogate.sample_paths(count, seed=int(random.integers(2**31)))
        drawn = as_columns(paths(x).flatten(0, 1))[:, self._places].reshape(count, size, outputs)
        errors = _unit_columns(drawn - drawn.mean(0)).reshape(-1, outputs)
        errors = self._whiten(_unit_columns(errors) * np.sqrt(self._variances))
        singular_values, self._basis = np.linalg.svd(errors, full_matrices=False)[1:]
        self._spectrum = singular_values**2
        # s² is an average of ratios of variances, over the outputs whose error rivals their noise.
        noise = np.square(self._root.reshape(outputs, -1)).sum(1) * self.noise_levels(z).min() ** 2
        self._weights = 1 / (self._variances + noise)
        self._weights /= self._weights @ self._variances or 1.0

    def noise_levels(self, z: Floats) -> Floats:
        """σ, (n,)."""
        if not self.infers_noise:
            return np.ones(len(z))
        least, most = _NOISE_RANGE
        return self._typical_misfit * least * (most / least) ** ndtr(z[:, -1])

    def terms(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """χ², the log determinant, and the surrogate's variance over the noise's: (n,) each."""
        mean, variance = self._predict(self.scores.points(z))
        residuals, noise = self._whiten(mean - self.means), self.noise_levels(z) ** 2
        along = residuals @ self._basis.T
        rest = self._scatter + np.square(residuals - along @ self._basis).sum(1)
        ratios = np.outer(variance @ self._weights / noise, self._spectrum)
        misfit = (rest + (along**2 / (1 + ratios)).sum(1)) / noise
        log_determinant = self.count * np.log(noise) + np.log1p(ratios).sum(1)
        return misfit, log_determinant, ratios.sum(1) / len(self.columns)

    def __call__(self, z: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            misfit, log_determinant, _ = self.terms(z)
        return -0.5 * np.fmin(misfit + log_determinant, 1e100)


def _unit_columns(values: Floats) -> Floats:
    """Values scaled to unit length along their first axis, where they are not zero."""
    lengths = np.linalg.norm(values, axis=0)
    return values / np.where(lengths > 0, lengths, 1)


class Particles:
    """Scores that follow φ(z) L(z)^power, for a log likelihood. They begin as the prior, φ.

    Attributes:
        z, values: The scores, (n, dim), and their log likelihoods.
    """

    def __init__(
        self, log_likelihood: ScoreFunction, size: int, dim: int, random: np.random.Generator
    ) -> None:
        self._log_likelihood, self._random = log_likelihood, random
        self.z = random.standard_normal((size, dim))
        self.values, self.power, self._step = log_likelihood(self.z), 0.0, 0.5

    def temper(self, power: float = 1.0) -> None:
        """Raise the power, by steps that each keep half of the effective sample size."""
        for stage in range(_MOST_STAGES):
            values, rest = self.values - self.values.max(), power - self.power

            def spare(log_rise: float, values: Floats = values) -> float:
                weights = np.exp(math.exp(log_rise) * values)
                return weights.mean() ** 2 / np.square(weights).mean() - 0.5

            last = spare(math.log(rest)) >= 0 or stage == _MOST_STAGES - 1
            rise = rest if last else math.exp(brentq(spare, -300, math.log(rest), xtol=0.01))
            rise = min(rise, rest)
            rows = resample(np.exp(rise * values), len(values), self._random)
            self.z, self.values, self.power = self.z[rows], self.values[rows], self.power + rise
            self._move(1.0, _MOST_MOVES)
            if rise == rest:
                return

    def mix(self) -> Floats:
        """Move until the particles have forgotten where they are now. Gives R-hat for each score."""
        start = np.c_[self.z, self.values]
        for _ in range(_MOST_FINAL_MOVES // 10):
            self._move(2.0, 10)
            r_hat = _nested_r_hat(start, np.c_[self.z, self.values])
            if r_hat.max() < _CONVERGED_R_HAT:
                break
        return r_hat

    def _move(self, renewals: float, most: int) -> None:
        """Metropolis moves, until they add up to this many independent draws for each particle.

        Half of the proposals are fresh draws from the mixture. The others are Crank-Nicolson steps
        within a component that the particle may belong to. Both leave the mixture unchanged, so
        both are accepted by the ratio of the target to the mixture.
        """
        random, (size, dim) = self._random, self.z.shape
        fitted = Mixture.fitted(self.z, random)
        wide = Mixture(fitted.shares, fitted.means, fitted.roots * (1 + 2 / math.sqrt(dim)))
        mixture = Mixture.joined([(0.9, fitted), (0.1, wide)])

        def excess(z: Floats, values: Floats, parts: Floats) -> Floats:
            return log_normal_density(z) + self.power * values - logsumexp(parts, 0)

        parts = mixture.log_parts(self.z)
        for _ in range(most):
            jumps = random.random(size) < 0.5
            chances = np.where(jumps, mixture.shares[:, None], softmax(parts, 0))
            components = (chances.cumsum(0)[:-1] < random.random(size)).sum(0)
            steps, centres = np.where(jumps, 1, self._step)[:, None], mixture.means[components]
            z = centres + np.sqrt(1 - steps**2) * (self.z - centres)
            z += steps * mixture.deviations(components, random)
            values, new_parts = self._log_likelihood(z), mixture.log_parts(z)
            gain = excess(z, values, new_parts) - excess(self.z, self.values, parts)
            accepted = gain > -random.exponential(size=size)
            self.z[accepted], self.values[accepted] = z[accepted], values[accepted]
            parts[:, accepted] = new_parts[:, accepted]
            self._step = min(1, self._step * math.exp(accepted[~jumps].mean() - 0.35))
            if (renewals := renewals - accepted @ steps[:, 0] ** 2 / size) <= 0:
                return


def _nested_r_hat(start: Floats, end: Floats) -> Floats:
    """R-hat for many short chains (Margossian et al., 2024), on the ranks of each column.

    The chains are grouped by the quarter in which they began, which is as far apart as groups can
    be. R-hat² − 1 is the variance between the groups' means at the end, over that within them.
    """
    groups = np.array_split(np.take_along_axis(_ranks(end), start.argsort(0), 0), 4)
    between = np.var([group.mean(0) for group in groups], 0)
    within = np.mean([group.var(0) for group in groups], 0)
    return np.sqrt(1 + between / np.maximum(within, 1e-300))


def _ranks(values: Floats) -> Floats:
    return np.stack([np.searchsorted(np.sort(column), column) for column in values.T], 1) * 1.0


@dataclass(frozen=True, repr=False)
class Calibration:
    """Equally weighted draws from the posterior. Printing it gives a table.

    Attributes:
        samples: (n, d) the inputs, in their own units. Fixed ones have their values.
        names: The inputs' names.
        noise: (n,) the noise's standard deviation, if it was inferred; otherwise None.
        r_hat: The largest R-hat of any unknown or of the likelihood. Below 1.01 is converged.
        p_value: The chance that noise and the surrogate's error leave a misfit as large as the best
            draw's. It is NaN if the noise was inferred, since that absorbs any misfit.
        surrogate_error: The surrogate's standard deviation over the noise's, at a typical draw.
            Unless it is well below 1, more runs would narrow the posterior.
        observations: The data, for plots.
    """

    samples: Tensor
    names: tuple[str, ...]
    noise: Tensor | None
    r_hat: float
    p_value: float
    surrogate_error: float
    observations: Observations

    @property
    def converged(self) -> bool:
        return self.r_hat < _CONVERGED_R_HAT

    def __repr__(self) -> str:
        rows = list(zip(self.names, self.samples.T))
        rows += [] if self.noise is None else [("(noise)", self.noise)]
        width = max(len(name) for name, _ in rows)
        lines = [" " * width + "".join(f"{head:>12}" for head in ("mean", "sd", "2.5%", "97.5%"))]
        for name, draws in rows:
            ends = draws.quantile(draws.new_tensor([0.025, 0.975]))
            cells = (f"{cell:12.5g}" for cell in (draws.mean(), (draws - draws[0]).std(), *ends))
            lines.append(name.ljust(width) + "".join(cells))
        fit = "" if self.noise is not None else f", p-value of the fit {self.p_value:.2g}"
        lines.append(
            f"{len(self.samples):,} draws, R-hat {self.r_hat:.3f}{fit}; the surrogate's error is "
            f"{self.surrogate_error:.2g} of the noise."
        )
        return "\n".join(lines)


@torch.no_grad()
def calibrate(
    model: Surrogate | ExactGP,
    observed: Any,
    noise: Any = None,
    *,
    fixed: Mapping[Any, Any] | None = None,
    draws: int = 4000,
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
    likelihood = Likelihood(surrogate, observations, Scores(surrogate.inputs, fixed))
    likelihood.localise(approximate_posterior(likelihood, 1.0, random), random)
    particles = Particles(likelihood, max(draws, 4 * _PILOT_PARTICLES), likelihood.dim, random)
    particles.temper()
    r_hat = float(particles.mix().max())
    misfits, _, ratios = likelihood.terms(particles.z)
    z, inferred = random.permutation(particles.z)[:draws], likelihood.infers_noise
    result = Calibration(
        likelihood.scores.points(z),
        surrogate.inputs.names,
        torch.from_numpy(likelihood.noise_levels(z)) if inferred else None,
        r_hat,
        math.nan if inferred else float(chdtrc(likelihood.count, misfits.min())),
        math.sqrt(np.median(ratios)),
        observations,
    )
    for doubt in _doubts(result, likelihood, surrogate.inputs):
        warnings.warn(doubt, stacklevel=3)
    return result


def approximate_posterior(
    likelihood: Likelihood, power: float, random: np.random.Generator
) -> Floats:
    """A few scores from the posterior at this power, with C measured over the prior."""
    likelihood.localise(random.standard_normal((_PILOT_PARTICLES, likelihood.dim)), random)
    particles = Particles(likelihood, _PILOT_PARTICLES, likelihood.dim, random)
    particles.temper(power)
    return particles.z


def _doubts(result: Calibration, likelihood: Likelihood, inputs: Inputs) -> list[str]:
    """Reasons not to trust a result, each with its remedy."""
    doubts, free = [], likelihood.scores.free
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
