"""From runs to a `Fit`: the scale, the kernel, the committee, its share, and the error bars.

The runs are split into four folds, and two networks leave out each. Where both are wrong in the
same way, so will the committee be; where they differ, averaging helps. That gives the committee's
error without training a committee for every fold.
"""

import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import ndtri
from tqdm.auto import tqdm

from gpsparse.learned.networks import (
    Architecture,
    Committee,
    Floats,
    Integers,
    Network,
    consensus,
    for_each,
    serial_blas,
)
from gpsparse.learned.process import (
    Fit,
    Kernel,
    Process,
    fit_kernel,
    initial_kernel,
    left_out_errors,
    squared_distances,
    symmetric_root,
)
from gpsparse.learned.spaces import (
    Components,
    Features,
    Scale,
    centre_and_spread,
    draw,
    is_constant,
    landmarks,
    points_like,
    principal_components,
)

FOLDS = 4
MEMBERS = 2 * FOLDS
#: The dense GP is conditioned on at most this many runs. The networks see them all.
MOST_CONDITIONED = 2000
#: Errors are averaged, and error bars scaled, over this many points that are not runs.
REFERENCE_POINTS = 1024
#: The hidden units of a network that is needed only for a rough answer.
PILOT_UNITS = 12
# The most runs for choosing the scale, for the first search of the kernel, and for the last.
_PILOT_RUNS, _SEARCH_RUNS, _POLISH_RUNS = 500, 200, 1000
# Training goes in bouts of this many steps, and stops when one gains less than this on the folds.
_BOUT, _MOST_BOUTS, _LEAST_GAIN = 10, 8, 0.08
#: Errors fall about as 1/n, so a last fit to all the runs multiplies squared errors by this.
ALL_RUNS = (1 - 1 / FOLDS) ** 2
# Up to this many outputs, each has its own process unless a few components hold them all.
_MOST_PROCESSES = 40
# Up to this many, each has its own if that many components would lose much of them.
_MOST_SEPARATE = 100
# A variance below this, on a standardised scale, is rounding and not noise.
_ROUNDING = 1e-24
_TINY = 1e-30
# With fewer runs than this, error bars get a margin: a quarter more at 100 runs.
_AMPLE_RUNS = 400
# The error near a point is judged by this many runs.
_NEIGHBOURS = 10
# A mean rounds by about 1e-15 times the norm of its weights. This keeps that below 1e-8.
_LARGEST_WEIGHTS = 3e6


class Assessment(NamedTuple):
    """What the folds say of a process. Errors are on its scale, at the n distinct runs.

    Attributes:
        share: The weight of the committee in the prior mean.
        held_out: (n,) the errors of predictions that did not see the run.
        expected: (n,) those, scaled to what a fit to all the runs is expected to have.
        weights: (n,) the probability of the inputs that each run stands for.
        noise: The variance of the noise in the mean at a point, or 0 if none was found.
        reference: The features of points from the inputs, or None if the runs are such points.
    """

    share: float
    held_out: Floats
    expected: Floats
    weights: Floats
    noise: float
    reference: Floats | None


class Learner:
    """The training of one process. It can go on as runs are appended.

    Args:
        x, y: Features (n, d) and finite values (n,).
        region: Features of points like the only ones that matter, if there are such. The scale is
            chosen for those, and runs far from them do not count in the error.
    """

    def __init__(self, x: Floats, y: Floats, seed: int, region: Floats | None = None) -> None:
        self._region = region
        self._seed, self._random = seed, np.random.default_rng([seed, 0])
        self._take(x, y)
        pilots = [self._pilot(scale) for scale in Scale.candidates(y)]
        if len(pilots) > 1:
            pilots.sort(key=lambda pilot: self._score(*pilot))
        self.scale, self.kernel = pilots[0]
        architecture = Architecture.of(_units(len(self._y)), self.kernel.rates)
        self._networks = [Network(architecture, self._random) for _ in range(MEMBERS)]
        self._bouts = 0
        # The share of the nugget that the runs asked for. The rest only bounds rounding.
        self._noise_share = 1.0

    def _take(self, x: Floats, y: Floats) -> None:
        """Average the runs at each point, so that no run is predicted from its own repeat."""
        kept, self._rows = distinct_rows(x.round(5))  # A repeat may have been through float32.
        self._displacement = abs(x - x[kept][self._rows]).max()
        self._repeats = np.bincount(self._rows)
        self._x, self._given = x[kept], y
        self._y = y[kept] + np.bincount(self._rows, y - y[kept][self._rows]) / self._repeats
        self._folds = run_folds(np.arange(len(kept)), self._seed)
        self._order = np.random.default_rng([self._seed, 2]).permutation(len(kept))

    def _scatter(self) -> float:
        """The variance of repeated runs about their mean, on the process's scale."""
        differences = self.scale.forward(self._given) - self.scale.forward(self._y)[self._rows]
        variance = differences @ differences / max(len(self._given) - len(self._y), 1)
        return float(variance) if variance > _ROUNDING + (100 * self._displacement) ** 2 else 0.0

    def _pilot(self, scale: Scale) -> tuple[Scale, Kernel]:
        rows, start = self._order[:_SEARCH_RUNS], initial_kernel(self._x)
        if not scale.spread:
            return scale, start
        return scale, fit_kernel(self._x[rows], scale.forward(self._y[rows]), start, 30)

    def _score(self, scale: Scale, kernel: Kernel) -> float:
        """How badly briefly trained networks and the GP predict held-out runs on this scale."""
        rows = self._order[:_PILOT_RUNS]
        x, y, folds = self._x[rows], self._y[rows], self._folds[rows]
        z, architecture = scale.forward(y), Architecture.of(PILOT_UNITS, kernel.rates)

        def predict(fold: int) -> Floats:
            network = Network(architecture, np.random.default_rng([self._seed, 3, fold]))
            return network.train(x[folds != fold], z[folds != fold], 2 * _BOUT)(x[folds == fold])

        weights = np.ones(len(y))
        if self._region is not None:
            weights = _nearest_shares(x, self._region, _TINY)

        def log_size(errors: Floats, at: Any = slice(None)) -> float:
            return float(np.log(np.average(errors**2, weights=weights[at]) + _TINY) / 2)

        tried = range(FOLDS if len(rows) < _PILOT_RUNS / 2 else 2)
        held = np.concatenate([np.flatnonzero(folds == fold) for fold in tried])
        votes = np.concatenate(for_each(predict, tried))
        by_networks = log_size((scale.back(votes) - y[held]) / scale.unit, held)
        by_kernel = log_size((scale.back(z - left_out_errors(kernel, x, z)) - y) / scale.unit)
        # The likelihood also rewards a scale on which errors are of one size everywhere.
        slopes = abs(scale.deviation(z, np.full(len(z), 0.01)) / scale.unit)
        by_likelihood = log_size(votes - z[held], held) + np.average(np.log(slopes), 0, weights)
        return float(2 * by_networks + by_kernel + by_likelihood)

    def extend(self, x: Floats, y: Floats) -> None:
        """Replace the runs by a list that begins with them."""
        self._take(x, y)

    def train(self, tick: Callable[[], object] = lambda: None) -> None:
        """Train each network without its fold, for as long as the folds' errors fall."""
        z, best = self.scale.forward(self._y), np.inf
        for bout in range(_MOST_BOUTS if self.scale.spread else 0):
            # With very many runs, a part of them is enough to find the function's shape.
            rows = self._order[: MOST_CONDITIONED << max(self._bouts - 2, 0)]

            def advance(member: int, rows: Integers = rows) -> None:
                rows = rows[self._folds[rows] != member // 2]
                self._networks[member].train(self._x[rows], z[rows], _BOUT)

            for_each(advance, range(MEMBERS))
            self._bouts += 1
            tick()
            error = whole_committee_error(z - self._held_out_votes(), np.full(len(z), 1 / len(z)))
            if bout and error > (1 - _LEAST_GAIN) * best and len(rows) == len(z):
                break
            best = min(best, error)
        self._polish(z, best)

    def _polish(self, z: Floats, committee_error: float) -> None:
        """Search further for the kernel, unless the committee is far better than it can become."""
        rows = self._order[:_POLISH_RUNS]
        x, z = self._x[rows], z[rows]

        def error(kernel: Kernel) -> float:
            return float(np.mean(left_out_errors(kernel, x, z) ** 2))

        if self.scale.spread and error(self.kernel) < 12 * committee_error:
            # At equal smoothness of fit, a Gaussian kernel's lengthscales are about half as long.
            other = not self.kernel.smooth
            rates = self.kernel.rates * (2 if other else 0.5)
            starts = self.kernel, replace(self.kernel, smooth=other, rates=rates)
            self.kernel = min(for_each(lambda k: fit_kernel(x, z, k, 20), starts), key=error)
            likeliest = self.kernel.nugget
            self._bounded_weights(x, z)
            self._noise_share = likeliest / self.kernel.nugget

    def _bounded_weights(self, x: Floats, z: Floats) -> Floats:
        """K⁻¹z, with the kernel's nugget raised until rounding in the mean is negligible."""
        while True:
            weights = cho_solve((self.kernel.root(x), True), z)
            if not np.linalg.norm(weights) > _LARGEST_WEIGHTS:
                return weights
            self.kernel = replace(self.kernel, nugget=3 * self.kernel.nugget)

    def votes(self, x: Floats) -> Floats:
        """Each member's values (MEMBERS, n) on the process's scale."""
        return np.array([network(x) for network in self._networks])

    def _held_out_votes(self) -> Floats:
        """(2, n): at each run, the values of the two members that left it out."""
        votes = np.empty((2, len(self._y)))
        for member, network in enumerate(self._networks):
            fold = self._folds == member // 2
            votes[member % 2, fold] = network(self._x[fold])
        return votes

    def assess(self, reference: Floats, representative: bool) -> Assessment:
        """Estimate the errors at random points, such as the features `reference`.

        Runs that are not `representative` of those are weighted by the share of the reference
        points nearest to each. Their errors are also scaled by how much more uncertain the model is
        at the reference points than at the runs that it left out.
        """
        x, z, rows = self._x, self.scale.forward(self._y), self._order[:MOST_CONDITIONED]
        weights = np.full(len(z), 1 / len(z))
        if not representative:
            even = 0.1 if self._region is None else _TINY
            weights = _nearest_shares(x * self.kernel.rates, reference * self.kernel.rates, even)

        precision = self.kernel.precision(x[rows])
        solved = precision @ z[rows]
        by_kernel = z - self._smoothed(x, solved)
        by_kernel[rows] = solved / precision.diagonal()
        pairs = z - self._held_out_votes()
        by_pair, committee_error = pairs.mean(0), whole_committee_error(pairs, weights)
        kernel_error = float(weights @ by_kernel**2)

        votes = self.votes(reference)
        there, here = np.mean((votes[::2] - votes[1::2]) ** 2), np.diff(pairs, axis=0)[0] ** 2
        committee_factor, kernel_factor = ALL_RUNS * (there + _TINY) / (weights @ here + _TINY), 1
        if representative:
            committee_factor = np.clip(committee_factor, ALL_RUNS / 2, 1)
        else:
            there = self.kernel_variance(reference).mean() + self.kernel.nugget
            kernel_factor = there / np.average(1 / precision.diagonal(), weights=weights[rows])

        # More runs do not lessen noise, which neither model can have found to be above its error.
        in_networks = float(np.median([network.residual_variance for network in self._networks]))
        in_kernel = self._noise_share * self.kernel.nugget * float(solved @ z[rows]) / len(rows)
        better = min(committee_error, kernel_error)
        noise = min(in_networks if committee_error < kernel_error else in_kernel, better)
        committee_error = noise + committee_factor * (committee_error - noise)
        expected_kernel_error = noise + kernel_factor * (kernel_error - noise)

        # The error that both share says nothing of which is better.
        common = 0.9 * noise
        odds = (committee_error - common + _TINY) / (expected_kernel_error - common + _TINY)
        share = 1 / (1 + (0.8 * odds) ** 2)
        expected = share * by_pair * np.sqrt(committee_error / (weights @ by_pair**2 + _TINY))
        expected += (
            (1 - share) * by_kernel * np.sqrt(expected_kernel_error / (kernel_error + _TINY))
        )
        held_out = share * by_pair + (1 - share) * by_kernel
        if scatter := self._scatter():
            noise = min(scatter * np.mean(1 / self._repeats), better)
        elif not looks_like_noise(noise, better, held_out):
            noise = 0.0
        sample = None if representative else reference
        return Assessment(share, held_out, expected, weights, noise, sample)

    def _smoothed(self, x: Floats, weights: Floats) -> Floats:
        conditioned = self._x[self._order[:MOST_CONDITIONED]]
        return np.concatenate(
            [self.kernel.between(part, conditioned) @ weights for part in in_parts(x)]
        )

    def kernel_variance(self, x: Floats) -> Floats:
        """The stationary GP's posterior variance at features (n, d), for a kernel of variance 1."""
        conditioned = self._x[self._order[:MOST_CONDITIONED]]
        root = self.kernel.root(conditioned)
        crosses = (self.kernel.between(part, conditioned).T for part in in_parts(x))
        whitened = (
            solve_triangular(root, each, lower=True, check_finite=False) for each in crosses
        )
        return np.concatenate([1 - np.square(each).sum(0) for each in whitened]).clip(min=0)

    def deviation(self, x: Floats, assessment: Assessment, reference: Floats) -> Floats:
        """A rough standard deviation at features (n, d), in the units of y, before `finish`."""
        z, variance = self._estimate(np.concatenate([reference, x]), assessment, len(reference))
        return abs(self.scale.deviation(z, variance**0.5))[len(reference) :]

    def _estimate(self, x: Floats, assessment: Assessment, count: int) -> tuple[Floats, Floats]:
        """z and its variance at features (n, d), of which the first `count` are the reference.

        The variance averages, over those, to the mean square of the expected errors.
        """
        rows, share = self._order[:MOST_CONDITIONED], assessment.share
        root = self.kernel.root(self._x[rows])
        by_kernel = self._smoothed(x, cho_solve((root, True), self.scale.forward(self._y[rows])))
        votes = self.votes(x)
        parts = np.array([votes.var(0), self.kernel_variance(x) + self.kernel.nugget])
        # A stationary GP's variance does not know where f is hard. The held-out errors do.
        parts[1] *= self._nearby_mean(x, assessment.held_out**2)
        parts /= parts[:, :count].mean(1, keepdims=True) + _TINY
        variance = assessment.weights @ assessment.expected**2 * ([share, 1 - share] @ parts)
        return share * consensus(votes) + (1 - share) * by_kernel, variance

    def _nearby_mean(self, x: Floats, values: Floats) -> Floats:
        """At features (k, d), the mean of the runs' values (n,) over the nearest few runs."""
        rows, rates = self._order[:MOST_CONDITIONED], self.kernel.rates
        count, runs = min(_NEIGHBOURS, len(rows)), self._x[rows] * rates
        distances = (squared_distances(part * rates, runs) for part in in_parts(x))
        nearest = [np.argpartition(each, count - 1, axis=1)[:, :count] for each in distances]
        return values[rows][np.concatenate(nearest)].mean(1)

    def own_errors(self, errors: Floats) -> Floats:
        """Errors on the process's scale at the distinct runs, in the units of y."""
        z = self.scale.forward(self._y)
        return self.scale.back(z) - self.scale.back(z - errors)

    def root_mean_squares(self, assessment: Assessment) -> tuple[float, float]:
        """Of the expected error and of the values, over the inputs, in the units of y.

        Runs that were placed gather at peaks, and each is the highest of the points that it stands
        for. So both are then averaged over the reference points, with the model's values there.
        """
        unit, weights, reference = abs(self.scale.unit), assessment.weights, assessment.reference
        # A single run also scatters about the mean of its repeats.
        scatter = self._scatter() * (1 - 1 / self._repeats)
        if reference is not None and self._region is None:
            z, variance = self._estimate(reference, assessment, len(reference))
            errors = self.scale.deviation(z, np.sqrt(variance + weights @ scatter))
            error, size = np.sqrt(np.mean(np.square([errors / unit, self.scale.back(z) / unit]), 1))
            return float(unit * error), float(unit * np.hypot(size, error))
        errors = np.sqrt(assessment.expected**2 + scatter)
        both = np.array([self.own_errors(np.copysign(errors, assessment.expected)), self._y]) / unit
        error, size = unit * np.sqrt(both**2 @ weights)
        if self._region is not None:  # The values may be all but zero there, as at a threshold.
            size = unit * np.sqrt(np.mean(both[1] ** 2))
        return float(error), float(size)

    def finish(self, assessment: Assessment, reference: Floats) -> Process:
        """Train on all the runs, condition the GP on what is left, and calibrate its variance."""
        x, z, rows = self._x, self.scale.forward(self._y), self._order[:MOST_CONDITIONED]
        share, noise = assessment.share, assessment.noise
        steps = _BOUT * min((self._bouts + 1) // 2, 2 if len(z) < 2 * MOST_CONDITIONED else 1)
        for_each(lambda network: network.train(x, z, steps), self._networks)
        is_noisy = noise > 0.1 * assessment.weights @ assessment.expected**2
        if is_noisy:
            # The committee takes its share of the signal, and leaves all of the noise.
            nugget = self.kernel.nugget / max(1 - share, 0.03) ** 2
            self.kernel = replace(self.kernel, nugget=nugget)
        residuals = z[rows] - share * consensus(self.votes(x[rows]))
        weights = self._bounded_weights(x[rows], residuals)

        floor = _TINY if is_noisy else self.kernel.nugget
        disagreement = self.votes(reference).var(0, ddof=1)
        stationary = self.kernel_variance(reference) + floor
        vote_factor = share / 2 / (np.median(disagreement) + _TINY)
        kernel_factor = (1 - share / 2) / np.median(stationary)
        level = _calibrated_variance(assessment)
        # The error of f is the small difference of two estimates when noise is most of the error.
        level = max(level - noise, 0.25 * level, _TINY)
        variances = vote_factor * disagreement + kernel_factor * stationary
        if self._region is None:
            # Few runs can miss a hard part of the inputs altogether, and then no fold shows it.
            level *= max(_AMPLE_RUNS / len(z), 1) ** (1 / 3) / np.median(variances)
        else:
            # In a region the variances differ hugely, and so explain the largest errors themselves.
            level /= _pooled_variance(variances)
        seen = np.concatenate([x, reference])
        return Process(
            self.scale,
            Committee.of(self._networks),
            share,
            self.kernel,
            x[rows],
            weights,
            level * vote_factor,
            level * kernel_factor,
            floor,
            max(noise, self._scatter()),
            seen.min(0),
            seen.max(0),
        )

    def cross_validation(self, assessment: Assessment) -> tuple[Floats, Floats]:
        """For each run as given, its held-out error and that error's deviation, in y's units."""
        predicted = (self.scale.forward(self._y) - assessment.held_out)[self._rows]
        z = self.scale.forward(self._given)
        deviation = max(np.quantile(abs(z - predicted), 0.95) / 1.96, np.sqrt(_TINY))
        deviations = abs(self.scale.deviation(predicted, np.full(len(z), deviation)))
        return self.scale.back(z) - self.scale.back(predicted), deviations


def _units(runs: int) -> int:
    """A network's hidden units. They stop growing, so that the cost stays linear in the runs."""
    return round(18 * (min(max(runs, 500), 2000) / 500) ** 0.35)


def run_folds(groups: Integers, seed: int) -> Integers:
    """The folds (n,) of runs, from the number of each one's point.

    A run keeps its fold as others are appended, but folds follow no pattern of the design.
    """
    blocks = np.random.default_rng([seed, 1]).random((groups.max() // FOLDS + 1, FOLDS))
    return blocks.argsort(1).ravel()[groups]


def in_parts(x: Floats) -> list[Floats]:
    """Rows in groups small enough for a matrix between a group and the runs."""
    return np.array_split(x, len(x) // 1024 + 1)


def distinct_rows(table: Floats) -> tuple[Integers, Integers]:
    """Where each distinct row first appears, in order, and each row's place in that list."""
    _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[inverse.ravel()]


def whole_committee_error(pairs: Floats, weights: Floats) -> float:
    """The mean squared error of MEMBERS networks' mean, from the errors (2, n) of two of them.

    If each errs by b + e, with independent e of variance v, the mean of k has b² + v / k.
    """
    variance = weights @ (pairs[0] - pairs[1]) ** 2 / 2
    shared = weights @ (pairs[0] * pairs[1])
    return float(max(shared, variance / MEMBERS) + variance / MEMBERS)


def looks_like_noise(noise: float, error: float, errors: Floats) -> bool:
    """Whether what could not be fitted is most of the error, and is spread over all the runs.

    What a model fails to resolve in a deterministic function gathers at a few runs instead. For
    normal errors, the median square is 0.45 of the mean square.
    """
    return bool(noise > 0.5 * error > 0 and np.median(errors**2) > 0.3 * np.mean(errors**2))


def _nearest_shares(runs: Floats, points: Floats, even: float) -> Floats:
    """The share of the points that each run stands for, apart from an `even` share for all.

    A point is split among its four nearest runs.
    """
    count = min(4, len(runs))
    nearest = np.argpartition(squared_distances(points, runs), count - 1, axis=1)[:, :count]
    counts = np.bincount(nearest.ravel(), minlength=len(runs))
    return (1 - even) * counts / counts.sum() + even / len(runs)


def _pooled_variance(variances: Floats) -> float:
    """The one variance whose 95% interval holds 95% of normal errors with these variances."""
    scores = ndtri(0.5 + (np.arange(200) + 0.5) / 400)
    return float(np.quantile(np.outer(variances, scores**2), 0.95) / 1.96**2)


def _calibrated_variance(assessment: Assessment) -> float:
    """The variance whose 95% interval holds 95% of the expected errors.

    With few runs that quantile is uncertain, and too narrow costs more than too wide.
    """
    sizes, weights = abs(assessment.expected), assessment.weights
    quantile = np.quantile(sizes, 0.95, weights=weights, method="inverted_cdf")
    return float((quantile / 1.96 * (0.9 + 2 * np.linalg.norm(weights))) ** 2)


@dataclass
class Result:
    """A `Fit`, and what the folds said of it, in the units of y.

    Attributes:
        residuals, variances: (n, m) each run's held-out error, and that error's variance.
        errors, sizes, noise: (m,) root mean squares over the inputs, of each output's expected
            error, of its values, and of its noise.
    """

    fit: Fit
    residuals: Floats
    variances: Floats
    errors: Floats
    sizes: Floats
    noise: Floats


class _Column(NamedTuple):
    """One process's part of a `Result`."""

    process: Process
    residuals: Floats
    deviations: Floats
    error: float
    size: float
    noise: float


class Progress(tqdm):
    """Appears only once a fit has taken five seconds."""

    monitor_interval = 0  # Executors may fork, which is unsafe beside tqdm's own thread.

    def __init__(self, processes: int, enabled: bool) -> None:
        on_screen = sys.stderr.isatty() or "ipykernel" in sys.modules
        super().__init__(
            total=processes * (_MOST_BOUTS + 2),
            desc="Fitting",
            disable=not enabled,
            delay=5,
            miniters=1,
            mininterval=0.2 if on_screen else 10,
            bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]",
        )


# tqdm's default lock would settle the program's multiprocessing start method.
Progress.set_lock(threading.RLock())


class Outdone(Exception):
    """A fit was given up, as its error could no longer stay within a limit."""


def require_within(limit: float, *errors: Floats) -> None:
    """The limit is on the root mean square of errors that are each (m,), and add in squares."""
    if np.hypot.reduce(np.concatenate(errors)) > limit * len(errors[0]) ** 0.5:
        raise Outdone


def reference_points(features: Features, x: Floats, seed: int, known: bool) -> Floats:
    """Features from the inputs' distribution if that is `known`, and otherwise like the runs' x."""
    random = np.random.default_rng([seed, 4])
    if known:
        return features(draw(features.inputs, REFERENCE_POINTS, random))
    return points_like(x, REFERENCE_POINTS, random)


def train(
    features: Features,
    points: Floats,
    y: Floats,
    seed: int,
    *,
    known: bool,
    progress: bool,
    region: Floats | None = None,
    limit: float = np.inf,
) -> Result:
    """Fit outputs (n, m), with NaN where one is missing, at points (n, d).

    If the inputs' distribution is not `known`, the runs are taken to be a sample of it. With a
    `region` of points (k, d), the scales, errors and error bars are for points like those instead.
    `Outdone` is raised as soon as the errors' root mean square is sure to exceed the `limit`.
    """
    with serial_blas():
        x = features(points)
        if region is not None:
            reference = region = features(region)
        else:
            reference = reference_points(features, x, seed, known)
        worked = ~np.isnan(y).all(1)
        reduced = _reduction(y[worked])
        count = y.shape[1] if reduced is None else reduced[1].shape[1]
        with Progress(count, progress) as bar:

            def column(values: Floats) -> _Column:
                done, rows = bar.n + _MOST_BOUTS + 2, ~np.isnan(values)
                learner = Learner(x[rows], values[rows], seed, region)
                learner.train(bar.update)
                assessment = learner.assess(reference, not known)
                process = learner.finish(assessment, reference)
                residuals, deviations = np.full((2, len(values)), np.nan)
                residuals[rows], deviations[rows] = learner.cross_validation(assessment)
                scale = process.scale
                noise = scale.deviation(scale.forward(values[rows]), process.noise**0.5)
                noise = abs(scale.unit) * np.sqrt(np.mean(np.square(noise / scale.unit)))
                bar.update(done - bar.n)
                error, size = learner.root_mean_squares(assessment)
                return _Column(process, residuals, deviations, error, size, noise)

            complete = np.isfinite(y[worked]).all() and not is_constant(y[worked]).all()
            if region is not None and y.shape[1] > 8 and complete:
                shares = _nearest_shares(x[worked], region, 1e-8)
                return _by_landmarks(features, y, worked, shares, column)
            if reduced is not None:
                return _by_components(features, y, worked, reduced, column, limit)
            columns, errors = [], np.zeros(count)
            for index, values in enumerate(y.T):
                columns.append(column(values))
                errors[index] = columns[-1].error
                require_within(limit, errors)
            return _separately(features, columns)


def _separately(features: Features, columns: list[_Column]) -> Result:
    processes, *parts = zip(*columns)
    residuals, deviations, *rest = (np.array(part).T for part in parts)
    signs = np.sign([process.scale.unit for process in processes])
    # Clipped, so that a few large errors do not decide the correlation.
    scores = np.nan_to_num(signs * residuals / (deviations + 1e-300)).clip(-3, 3)
    scores /= np.linalg.norm(scores, axis=0) + _TINY
    correlation = scores.T @ scores
    np.fill_diagonal(correlation, 1)
    fit = Fit(features, list(processes), None, symmetric_root(correlation))
    return Result(fit, residuals, deviations**2, *rest)


def _reduction(y: Floats) -> tuple[Floats, Floats, Floats] | None:
    """The outputs' principal components, if there are too many or those hold all of them."""
    outputs = y.shape[1]
    if outputs <= 8 or (outputs <= _MOST_PROCESSES and np.isnan(y).any()):
        return None
    centre, scores, loadings = principal_components(y, _MOST_PROCESSES)
    if not len(loadings):
        return centre, np.zeros((len(y), 1)), np.zeros((1, outputs))
    if outputs <= _MOST_PROCESSES:
        enough = len(loadings) <= min(outputs, len(y)) // 2
    else:
        lost = np.nanstd(y - centre - scores @ loadings, 0) > 0.03 * centre_and_spread(y)[1]
        enough = outputs > _MOST_SEPARATE or lost.mean() < 0.5
    return (centre, scores, loadings) if enough else None


def _by_components(
    features: Features,
    y: Floats,
    worked: Any,
    reduced: tuple[Floats, Floats, Floats],
    column: Callable[[Floats], _Column],
    limit: float,
) -> Result:
    """Fit components in turn, until the rest is far below the error or cannot be predicted."""
    (centre, scores, loadings), columns = reduced, []
    unit = centre_and_spread(y)[1] + 1e-300
    rest, squares, unpredictable = (y[worked] - centre) / unit, np.zeros(y.shape[1]), 0
    rest[:, unit <= 1e-300] = 0
    beyond_all = np.sqrt(np.nanmean((rest - scores @ (loadings / unit)) ** 2, 0))
    for score, loading in zip(scores.T, loadings):
        require_within(limit, unit * squares**0.5, unit * beyond_all)
        values = np.full(len(y), np.nan)
        values[worked] = score
        columns.append(last := column(values))
        rest -= np.outer(score, loading / unit)
        squares += (last.error * loading / unit) ** 2
        unpredictable = (unpredictable + 1) * (last.error > 0.9 * score.std())
        left = np.nanmean(rest**2, 0)
        if unpredictable == 3 or np.mean(left <= 0.1 * squares + 1e-24) >= 0.99:
            break
    require_within(limit, unit * squares**0.5, unit * left**0.5)
    part, loadings, remainder = _separately(features, columns), loadings[: len(columns)], left**0.5
    components = Components(centre, loadings, unit * remainder)
    residuals = part.residuals @ loadings
    residuals[worked] += unit * rest
    variances = part.variances @ loadings**2 + components.remainder**2 + 0 * residuals
    return Result(
        Fit(features, part.fit.processes, components, np.eye(len(columns))),
        residuals,
        variances,
        unit * np.sqrt(squares + left),
        np.hypot(centre, unit),
        np.sqrt(part.noise**2 @ loadings**2),
    )


def _by_landmarks(
    features: Features, y: Floats, worked: Any, shares: Floats, column: Callable[[Floats], _Column]
) -> Result:
    """Fit single outputs in turn, until a regression on them gives the rest within a region.

    Each keeps a scale of its own, and is a simpler function than a late principal component.

    Args:
        shares: How much of the region each run that `worked` stands for.
    """
    offsets, chosen, columns = abs(y[worked] - shares @ y[worked]), [], []
    # An output counts in its variation over the region, unless that is tiny beside its usual one.
    unit = np.hypot(np.sqrt(shares @ offsets**2), 0.01 * np.quantile(offsets, 0.8, axis=0)) + 1e-300
    for output, components in islice(landmarks(y[worked], shares, unit), _MOST_PROCESSES):
        chosen.append(output)
        columns.append(column(y[:, output]))
        squares = np.square([each.error for each in columns]) @ components.loadings**2
        if np.mean(components.remainder**2 <= 0.1 * squares + (0.02 * unit) ** 2) >= 0.99:
            break
    part, (centre, loadings, remainder) = _separately(features, columns), vars(components).values()
    return Result(
        Fit(features, part.fit.processes, components, np.eye(len(columns))),
        y - centre - (y[:, chosen] - part.residuals) @ loadings,
        part.variances @ loadings**2 + remainder**2,
        np.sqrt(squares + remainder**2),
        np.hypot(*centre_and_spread(y)),
        np.sqrt(part.noise**2 @ loadings**2),
    )
