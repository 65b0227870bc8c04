"""Curves and fields, by networks that take an output's coordinates as further inputs.

A peak or a front that moves with the inputs needs many principal components, and their scores
oscillate. In the inputs and the coordinates together, it is one ridge. On the outputs' scale,

    z(x, t) = consensus(x, t) + centre(t) + k(x, runs) @ weights(t),

where the GP in x, with one kernel for all the outputs, takes what the networks leave.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import cho_solve
from scipy.spatial import KDTree
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpsparse.learned.networks import (
    Architecture,
    Committee,
    Floats,
    Integers,
    Network,
    for_each,
    serial_blas,
)
from gpsparse.learned.process import Fit, Kernel, Process, fit_kernel, initial_kernel
from gpsparse.learned.spaces import (
    Components,
    Features,
    Scale,
    is_constant,
    leading_basis,
    like,
    read_inputs,
)
from gpsparse.learned.training import (
    ALL_RUNS,
    FOLDS,
    MEMBERS,
    MOST_CONDITIONED,
    Outdone,
    Progress,
    Result,
    distinct_rows,
    looks_like_noise,
    reference_points,
    run_folds,
    train,
    whole_committee_error,
)

# So few outputs are fitted one by one, whatever their coordinates.
_MOST_SEPARATE = 8
# A bout is this many steps on a fresh sample of values, of which there are so many for each weight.
_STEPS, _VALUES_PER_WEIGHT = 10, 4
# A sample is chosen from this many times as many values.
_POOL = 4
# The bouts that choose the scale, those without a fold, and those on all the runs.
_PILOT_BOUTS, _FOLD_BOUTS, _LAST_BOUTS = 3, 6, 3
# Choices and error bars rest on at most this many outputs.
_JUDGED_OUTPUTS = 200
# The error's correlation along the curve is held as this many components.
_ERROR_COMPONENTS = 32
# Components predict many times faster, so they are kept at up to this multiple of the error.
_HANDICAP = 1.25
# The networks are evaluated on about this many values at a time, which stay in the cache.
_TILE = 1024
# E √|Z|, for a standard normal Z.
_MEAN_ROOT = 0.8222
_TINY = 1e-30

#: Is called after each bout, to move a progress bar.
Tick = Callable[[], object]


def summarised_votes(
    committee: Committee, x: Tensor, places: Floats, summary: Callable[[Tensor], Tensor]
) -> Tensor:
    """A `summary` (..., n, m) of the votes (members, n, m) at features (n, d) and places (m, q).

    What a unit receives from the features is a part for x plus a part for the place, so only the
    weights between hidden units cost O(n m). Tiles are computed again in a backward pass.
    """
    layers, weights = committee.architecture.layers, x.new_tensor(committee.weights)
    first, size = layers[0].last, layers[-1].last
    # The weights into every unit and the output, (members, units + 1, rows), with 0 for none.
    padded = (
        torch.nn.functional.pad(each.matrix(weights).mT, (each.first, size - each.last))
        for each in layers
    )
    matrix = torch.cat(list(padded), 1)

    def received(features: Tensor, before: int, after: int) -> Tensor:
        joint = torch.nn.functional.pad(features, (before, after))
        return matrix[..., :first] @ committee.first_activations(joint)

    dim, count = x.shape[1], places.shape[1]
    by_place = received(x.new_tensor(places), dim, 0) - received(x.new_zeros(1, dim), 0, count)

    def tile(by_x: Tensor, by_place: Tensor) -> Tensor:
        sums = (by_x[..., None] + by_place[..., None, :]).flatten(2)
        for layer in layers[:-1]:
            onward = matrix[:, layer.last + layer.width - first :, layer.last :][..., : layer.width]
            units = torch.nn.functional.silu(sums[:, : layer.width])
            sums = torch.baddbmm(sums[:, layer.width :], onward, units)
        return summary(sums.view(len(sums), by_x.shape[2], by_place.shape[2]))

    width = min(len(places), max(_TILE // max(len(x), 1), 32))
    recompute = x.requires_grad and torch.is_grad_enabled() and len(x) * len(places) > 16 * _TILE
    evaluate = partial(checkpoint, tile, use_reentrant=False) if recompute else tile
    blocks = [block.contiguous() for block in by_place.split(width, 2)]
    rows = (received(part, 0, count) for part in x.split(_TILE // width))
    return torch.cat([torch.cat([evaluate(row, each) for each in blocks], -1) for row in rows], -2)


def _trimmed_mean(votes: Tensor) -> Tensor:
    """`consensus`, without the cost of a sort."""
    return (votes.sum(0) - votes.amax(0) - votes.amin(0)) / (len(votes) - 2)


def _variance(votes: Tensor) -> Tensor:
    return (votes - votes.mean(0)).square().sum(0) / (len(votes) - 1)


@dataclass
class CurveFit(Fit):
    """m outputs from one committee. Methods put the outputs where a `Fit` has its processes.

    Its one process is the GP in x, which has no networks of its own, and weights (runs, m). The
    error of z is a random combination of the members' deviations from their mean, plus independent
    draws of that process's error times the `residuals`' loadings and remainder.

    Attributes:
        places: (m, q) the outputs' features, which the networks read after those of x.
        varies: (m,) whether an output varied. The networks have no part in one that did not.
        vote_factor: The error's variance for each unit of the members' variance.
        residuals: The centre of what the networks leave, and the shapes of the process's error.
    """

    committee: Committee
    places: Floats
    varies: Floats
    vote_factor: float
    residuals: Components

    @property
    def outputs(self) -> int:
        return len(self.places)

    @property
    def joint(self) -> bool:
        return True

    @property
    def process(self) -> Process:
        return self.processes[0]

    def select(self, indices: list[int]) -> "CurveFit":
        process = replace(self.process, weights=self.process.weights[:, indices])
        vars(process)["root"] = self.process.root  # It would take O(runs³) to find again.
        places, varies = self.places[indices], self.varies[indices]
        residuals = self.residuals.of_outputs(indices)
        return replace(self, processes=[process], places=places, varies=varies, residuals=residuals)

    def _votes(self, x: Tensor, summary: Callable[[Tensor], Tensor]) -> Tensor:
        values = summarised_votes(self.committee, x.flatten(0, -2), self.places, summary)
        return values.unflatten(-2, x.shape[:-1]) * x.new_tensor(self.varies)

    def vote_errors(self, x: Tensor) -> Tensor:
        """(members, ..., n, m): the committee's error is these times standard normal numbers."""
        factor = (self.vote_factor / (len(self.committee.weights) - 1)) ** 0.5
        return self._votes(x, lambda votes: (votes - votes.mean(0)) * factor)

    def prior_means(self, x: Tensor) -> Tensor:
        return self._votes(x, _trimmed_mean) + x.new_tensor(self.residuals.centre)

    def means(self, x: Tensor) -> Tensor:
        weights = torch.as_tensor(self.process.weights).to(x)
        parts = [self.process.cross(part) @ weights for part in x.flatten(0, -2).split(_TILE)]
        return self.prior_means(x) + torch.cat(parts).unflatten(0, x.shape[:-1])

    def variances(self, x: Tensor, noisy: bool) -> Tensor:
        return self.combined(self._votes(x, _variance), super().variances(x, noisy))

    def combined(self, votes: Any, stationary: Any) -> Any:
        """The variance (..., m) of z, from the members' (..., m) and the process's (..., 1)."""
        sizes = np.square(self.residuals.loadings).sum(0) + self.residuals.remainder**2
        return self.vote_factor * votes + stationary * like(sizes, votes) + _TINY

    def values(self, z: Any) -> Any:
        return self.process.scale.back(z)

    def deviations(self, z: Any, variances: Any) -> Any:
        return self.process.scale.deviation(z, variances**0.5)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        b = a if a.shape == b.shape and a.data_ptr() == b.data_ptr() else b
        _, loadings, remainder = (a.new_tensor(part) for part in vars(self.residuals).values())
        along = loadings.T @ loadings + torch.diag(remainder**2)
        joint = torch.einsum("...ij,ab->...iajb", self.process.covariance(a, b)[0], along)
        joint = joint + torch.einsum("k...ia,k...jb->...iajb", *map(self.vote_errors, (a, b)))
        joint = joint + _TINY * torch.eye(self.outputs).to(a)[:, None]
        left, right = (self._slopes(x).flatten(-2) for x in (a, b))
        return left[..., None] * joint.flatten(-2).flatten(-3, -2) * right[..., None, :]

    def _slopes(self, x: Tensor) -> Tensor:
        """The ratio of each output's standard deviation to that of its z."""
        variances = self.variances(x, noisy=False)
        return self.deviations(self.means(x), variances) / variances.sqrt()


class _Assessment(NamedTuple):
    """What the folds say of z, at n runs and m outputs.

    The variance of a held-out error is `per_vote` times the members' variance, plus `typical`.

    Attributes:
        errors, variances: (n, m) of the pair of networks that did not see the run, with the GP.
        typical: (m,).
        gain: The squared error of the whole committee on all the runs, over that of a pair.
        noise: The share of the variance that is noise.
    """

    errors: Floats
    variances: Floats
    per_vote: float
    typical: Floats
    gain: float
    noise: float


class CurveLearner:
    """The training of a `CurveFit`. As for `Learner`, two networks leave out each fold of the runs.

    Args:
        x, y: Features (n, d) and values (n, m). Some of a run's values may be NaN, but not all.
        coordinates: (m, k).
    """

    def __init__(self, x: Floats, y: Floats, coordinates: Floats, seed: int) -> None:
        self._seed, self._coordinates = seed, coordinates
        self._take(x, y)
        varying = np.random.default_rng([seed, 7]).permutation(np.flatnonzero(self._varies))
        #: The outputs on which choices rest.
        self.judged = np.sort(varying[:_JUDGED_OUTPUTS])
        self.relevance = self._relevance()
        scales = Scale.candidates(self._y[~np.isnan(self._y)])
        self._use(min(scales, key=self._pilot_error) if len(scales) > 1 else scales[0])
        units = round(26 * (np.clip(len(x), 50, 2000) / 500) ** 0.25)
        self._members = [self._member(units, index) for index in range(MEMBERS)]
        self._bouts = [0] * MEMBERS

    @property
    def bouts(self) -> int:
        """How many every member has had without its fold."""
        return min(self._bouts)

    def _take(self, x: Floats, y: Floats) -> None:
        self._x, self._given, self._varies = x, y, ~is_constant(y)
        # A solver's rounding can take a value just past zero, which would rule out a square root.
        low, high = np.nanmin(y), np.nanmax(y)
        self._y = y.clip(min=0) if -1e-6 * high < low < 0 else y
        self._folds = run_folds(distinct_rows(x.round(5))[1], self._seed)
        self._conditioned = np.random.default_rng([self._seed, 2]).permutation(len(x))
        self._conditioned = self._conditioned[:MOST_CONDITIONED]

    def extend(self, x: Floats, y: Floats) -> bool:
        """Go on with more runs. False unless they begin with the old ones and suit the scale."""
        if not np.array_equal(x[: len(self._x)], self._x):
            return False
        self._take(x, y)
        if allowed := self.scale.allows(self._y[~np.isnan(self._y)]):
            self._z = self.scale.forward(self._y)
        return allowed

    def _relevance(self) -> Floats:
        """Inverse lengthscales (d,) of length 1, from kernels for the leading components."""
        rows = self._conditioned[:200]
        values = self._y[np.ix_(rows, self.judged)]
        values = np.nan_to_num(values - np.nanmean(self._y[:, self.judged], 0))
        values /= np.nanmax(abs(self._y))
        x, scores = self._x[rows], np.linalg.svd(values, full_matrices=False)[0].T[:3]
        rates = np.array([fit_kernel(x, score, initial_kernel(x), 30).rates for score in scores])
        rates = np.linalg.norm(rates / np.linalg.norm(rates, axis=1, keepdims=True), axis=0)
        return rates / np.linalg.norm(rates)

    def _use(self, scale: Scale) -> None:
        """The mean curve is one more coordinate, which gives the networks any fixed detail."""
        self.scale, self._z = scale, scale.forward(self._y)
        box, table = read_inputs(np.column_stack([self._coordinates, np.nanmean(self._z, 0)]), None)
        self._places = Features.of(box, table)(table)

    def _member(self, units: int, index: int) -> tuple[Network, np.random.Generator]:
        relevance = np.append(self.relevance, 2.0 * ~is_constant(self._places))
        random = np.random.default_rng([self._seed, 8, index])
        return Network(Architecture.of(units, relevance), random), random

    def _pilot_error(self, scale: Scale) -> float:
        """How badly two small networks on this scale predict y at held-out runs."""
        self._use(scale)

        def error(fold: int) -> float:
            network, random = self._member(16, MEMBERS + fold)
            for _ in range(_PILOT_BOUTS):
                self._bout(network, random, self._folds != fold)
            sample = self._sample(np.random.default_rng(fold), self._folds == fold, 4000)
            sizes = abs(self._misfits(network, *sample)) + _TINY
            # The root mean square alone would rest on the few worst values.
            return float(np.log(sizes.mean() * np.mean(sizes**2) ** 0.5))

        return sum(for_each(error, (0, 1)))

    def _sample(self, random: np.random.Generator, runs: Any, count: int) -> tuple[Floats, Floats]:
        """At most this many values of z from some runs, after their joint features."""
        rows, columns = np.flatnonzero(runs), np.flatnonzero(self._varies)
        size = len(rows) * len(columns)
        row, column = np.divmod(random.choice(size, min(count, size), replace=False), len(columns))
        z = self._z[rows[row], columns[column]]
        joint = np.hstack([self._x[rows[row]], self._places[columns[column]]])
        return joint[~np.isnan(z)], z[~np.isnan(z)]

    def _misfits(self, network: Network, joint: Floats, z: Floats) -> Floats:
        return self._own_errors(z, z - network(joint))

    def _own_errors(self, z: Floats, errors: Floats) -> Floats:
        """Errors of z as those of y, over the largest value. A missing one is 0."""
        return np.nan_to_num((self.scale.back(z) - self.scale.back(z - errors)) / self.scale.unit)

    def _bout(self, network: Network, random: np.random.Generator, runs: Any) -> None:
        """Train on fresh values. Half are drawn evenly, and half in proportion to their misfit.

        An even sample would spend nearly all of its values where a curve is flat.
        """
        count = _VALUES_PER_WEIGHT * len(network.weights)
        joint, z = self._sample(random, runs, _POOL * count)
        misfits = abs(self._misfits(network, joint, z)).clip(max=1)
        keys = random.exponential(size=len(z)) / (misfits + misfits.mean() + _TINY)
        chosen = keys.argsort()[:count]
        network.train(joint[chosen], z[chosen], _STEPS)

    def train(self, bouts: int, members: int = MEMBERS, tick: Tick = lambda: None) -> None:
        """Train the first few members without their folds, until each has had so many bouts."""

        def advance(member: int) -> None:
            while self._bouts[member] < bouts:
                self._bout(*self._members[member], self._folds != member // 2)
                self._bouts[member] += 1
                tick()

        for_each(advance, range(members))

    def _votes(self, members: slice, x: Floats, columns: Integers, summary: Any = None) -> Floats:
        """Some members' votes (members, n, columns), or a summary of them."""
        committee = Committee.of([network for network, _ in self._members[members]])
        places, summary = self._places[columns], summary or (lambda votes: votes)
        votes = summarised_votes(committee, torch.from_numpy(x), places, summary)
        return votes.numpy() * self._varies[columns]

    def _residuals(self, fold: int, columns: Integers) -> Floats:
        """(2, n, columns): what the pair of networks that left out a fold leaves of every run."""
        return self._z[:, columns] - self._votes(slice(2 * fold, 2 * fold + 2), self._x, columns)

    def _corrected(self, kernel: Kernel, fold: int, residuals: Floats) -> Floats:
        """The fold's residuals (..., its runs, m), less a GP's prediction from the other runs'."""
        seen, held = self._conditioned[self._folds[self._conditioned] != fold], self._folds == fold
        x, (centre, centred) = self._x[seen], _centred(residuals[..., seen, :])
        smoother = cho_solve((kernel.root(x), True), kernel.between(x, self._x[held])).T
        return residuals[..., held, :] - centre - smoother @ centred

    def _best_kernel(self, folds: range) -> tuple[float, Kernel]:
        """The least sum of squared held-out errors of pairs with a GP, and that GP's kernel."""
        residuals = [self._residuals(fold, self.judged).mean(0) for fold in folds]
        values = [self._z[self._folds == fold][:, self.judged] for fold in folds]

        def error(kernel: Kernel) -> float:
            errors = (self._corrected(kernel, *each) for each in zip(folds, residuals))
            return sum(np.square(self._own_errors(*each)).sum() for each in zip(values, errors))

        options = itertools.product((0.25, 0.5, 1, 2), (1e-6, 1e-3, 1e-1, 10))
        kernels = [Kernel(False, rate * self.relevance, nugget) for rate, nugget in options]
        return min(zip(for_each(error, kernels), kernels), key=lambda scored: scored[0])

    def error_to_beat(self, reference: Floats, bouts: int = _FOLD_BOUTS) -> float:
        """The root mean square error at which components are as good, from the first pair alone."""
        self.train(bouts, members=2)
        held = self._x[self._folds == 0]
        square = self._best_kernel(range(1))[0] / len(held) / len(self.judged) * self._varies.mean()
        # The runs may lie where the curves are harder than at the reference points, or easier.
        there, here = (self._own_disagreement(slice(2), x).mean() for x in (reference, held))
        return _HANDICAP * abs(self.scale.unit) * (square * there / (here + _TINY)) ** 0.5

    def _own_disagreement(self, members: slice, x: Floats) -> Floats:
        """The variance (n, judged outputs) of some members' values of y, over the largest value."""
        votes = self._votes(members, x, self.judged)
        return self._own_errors(votes, votes - votes.mean(0)).var(0, ddof=1)

    def _held_out(self, kernel: Kernel, columns: Integers) -> tuple[Floats, Floats, float]:
        """Two members' errors (2, n, m), and all members' variance (n, m) had none seen the run.

        Last is the share of that variance that members still have at runs that they have seen.
        """
        pair = np.empty((2, len(self._x), len(columns)))
        inside, outside = np.zeros(pair.shape[1:]), np.zeros(pair.shape[1:])
        for block, fold in itertools.product(_blocks(len(columns)), range(FOLDS)):
            residuals, held = self._residuals(fold, columns[block]), self._folds == fold
            pair[:, held, block] = self._corrected(kernel, fold, residuals)
            gaps = np.nan_to_num(abs(residuals[0] - residuals[1]))
            outside[held, block] = gaps[held]
            inside[~held, block] += gaps[~held] ** 2
        ratio = (np.sqrt(inside / (FOLDS - 1)).sum() + _TINY) / (outside.sum() + _TINY)
        share = min(ratio**2, 1)
        return pair, (outside**2 + inside / share) / MEMBERS, share

    def _assess(self, kernel: Kernel, columns: Integers) -> _Assessment:
        pair, disagreement, seen_share = self._held_out(kernel, columns)
        z, judged = self._z[:, self.judged], np.searchsorted(columns, self.judged)
        errors, pair = pair.mean(0), self._own_errors(z, pair[..., judged]).reshape(2, -1)
        # Either part alone would be about the variance of normal errors of one size. Square roots
        # discount the few runs whose peak is at an output, and vary more smoothly than a median.
        typical = (np.nanmean(abs(errors) ** 0.5, 0) / _MEAN_ROOT) ** 4 * self._varies[columns]
        per_vote = (np.nanmean(abs(errors)) / (np.sqrt(disagreement).mean() + _TINY)) ** 2
        shape = per_vote * disagreement + typical + _TINY
        level = self._level(z, errors[:, judged], shape[:, judged])
        square = whole_committee_error(pair, np.full(z.size, 1 / z.size))
        gain = min(square / (np.mean(pair.mean(0) ** 2) + _TINY), 1)
        # More runs lessen only the part of the error that seeing a run removes.
        gain *= seen_share + (1 - seen_share) * ALL_RUNS
        noise = self._noise_share(errors, typical, columns)
        return _Assessment(errors, level * shape, level * per_vote, level * typical, gain, noise)

    def _gaps(self, x: Floats) -> tuple[float, float]:
        """The members' typical variance at features x: within the pairs, and among them all."""
        votes = self._votes(slice(None), x, self.judged)
        variances = np.mean((votes[::2] - votes[1::2]) ** 2, 0) / 2, votes.var(0, ddof=1)
        within, among = (float(np.sqrt(each).mean() ** 2) + _TINY for each in variances)
        return within, among

    def finish(
        self,
        features: Features,
        reference: Floats,
        columns: Integers,
        bouts: int = 0,
        tick: Tick = lambda: None,
    ) -> Result:
        """Judge the folds, train for so many more bouts on all the runs, and condition the GP.

        Args:
            reference: The features of points from the inputs' distribution.
            columns: The outputs to keep, in order. They must include the `judged` ones.
        """
        kernel = self._best_kernel(range(FOLDS))[1]
        folds, before = self._assess(kernel, columns), self._gaps(reference)[0]

        def advance(member: tuple[Network, np.random.Generator]) -> None:
            for _ in range(bouts):
                self._bout(*member, self._folds >= 0)
                tick()

        for_each(advance, self._members)
        # Errors are taken to have fallen as the gaps within pairs have. Noise does not fall.
        (within, among), rows = self._gaps(reference), self._conditioned
        factor = folds.gain * max(1 - folds.noise, 0.1) * min(within / before, 1)
        x, mean_typical = self._x[rows], folds.typical.mean() + _TINY
        votes = self._votes(slice(None), x, columns, _trimmed_mean)
        (centre,), left = _centred(self._z[np.ix_(rows, columns)] - votes)
        weights, seen = cho_solve((kernel.root(x), True), left), np.vstack([self._x, reference])
        process = Process(
            self.scale,
            _no_networks(),
            share=0.0,
            kernel=kernel,
            x=x,
            weights=weights,
            vote_factor=0.0,
            kernel_factor=1.0,
            floor=kernel.nugget,
            noise=folds.noise * mean_typical,
            lower=seen.min(0),
            upper=seen.max(0),
        )
        usual = np.median(process.kernel_variances(reference))
        process.kernel_factor = float(factor * mean_typical / usual)
        shapes = _error_shapes(np.nan_to_num(folds.errors / np.sqrt(folds.variances)))
        fit = CurveFit(
            *(features, [process], None, np.eye(1)),
            Committee.of([network for network, _ in self._members]),
            self._places[columns],
            self._varies[columns] * 1.0,
            factor * folds.per_vote * before / among,
            Components(centre, *(np.sqrt(folds.typical / mean_typical) * each for each in shapes)),
        )
        return self._result(fit, folds, torch.from_numpy(reference), columns)

    def _result(self, fit: CurveFit, folds: _Assessment, at: Tensor, columns: Integers) -> Result:
        """Turn the folds' errors and variances into the units of y, in place."""
        residuals, variances, unit = folds.errors, folds.variances, abs(self.scale.unit)
        errors, sizes, noise, widths = summaries = np.empty((4, len(columns)))
        for block in _blocks(len(columns)):
            z, y = self._z[:, columns[block]], self._given[:, columns[block]]
            predicted = z - residuals[:, block]
            deviations = self.scale.deviation(predicted, np.sqrt(variances[:, block]))
            residuals[:, block], variances[:, block] = y - self.scale.back(predicted), deviations**2
            scatter = self.scale.deviation(z, np.sqrt(folds.noise * folds.typical[block]) + 0 * z)
            parts = np.array([residuals[:, block], y, scatter, deviations]) / unit
            summaries[:, block] = unit * np.sqrt(np.nanmean(parts**2, 1))
        # The error at new points is to the folds' error as the variance there is to theirs.
        some = fit.select((judged := np.searchsorted(columns, self.judged)).tolist())
        there = some.deviations(some.means(at), some.variances(at, noisy=True)).numpy()
        errors *= np.sqrt(np.mean((there / unit) ** 2) / np.mean((widths[judged] / unit) ** 2))
        return Result(fit, residuals, variances, np.maximum(errors, noise), sizes, noise)

    def _level(self, z: Floats, errors: Floats, shape: Floats) -> float:
        """The multiple of `shape` that holds 95% of the errors, and 95% where the bars are wide.

        Most of a curve may be flat, and coverage there says nothing of its peak.
        """
        known = ~np.isnan(z)
        scores = abs(errors[known]) / np.sqrt(shape[known])
        widths = abs(self.scale.deviation(z[known], np.sqrt(shape[known])) / self.scale.unit)
        quantiles = (
            np.quantile(scores, 0.95, weights=weights, method="inverted_cdf")
            for weights in (None, widths.clip(max=1) + _TINY)
        )
        return float((max(quantiles) / 1.96) ** 2) + _TINY

    def _noise_share(self, errors: Floats, typical: Floats, columns: Integers) -> float:
        """The part of the errors' variance that neighbouring outputs do not share, if noise."""
        varying = np.flatnonzero(self._varies[columns])
        tree = KDTree(self._places[columns[varying]])
        nearest = varying[tree.query(self._places[self.judged], 2)[1]]
        first, second = (errors[:, each] / np.sqrt(typical[each] + _TINY) for each in nearest.T)
        known = ~np.isnan(first + second)
        if not known.any():
            return 0.0
        unshared, whole = np.mean((first - second)[known] ** 2) / 2, np.mean(first[known] ** 2)
        return min(unshared / whole, 1) if looks_like_noise(unshared, whole, first[known]) else 0.0


def _blocks(outputs: int) -> list[slice]:
    """A field goes in blocks of outputs, which keeps temporary arrays small."""
    return [slice(start, start + _TILE) for start in range(0, outputs, _TILE)]


def _centred(values: Floats) -> tuple[Floats, Floats]:
    """The mean (..., 1, m) of values (..., n, m), and the values less that. NaN becomes 0."""
    counts = np.maximum((~np.isnan(values)).sum(-2, keepdims=True), 1)
    centre = np.nansum(values, -2, keepdims=True) / counts
    return centre, np.nan_to_num(values - centre, copy=False)


def _error_shapes(scores: Floats) -> tuple[Floats, Floats]:
    """Loadings (L, m) and a remainder (m,) with the correlation of standardised errors (n, m)."""
    # Clipped, so that a few large errors do not decide the correlation.
    scores.clip(-3, 3, out=scores)
    scores /= np.linalg.norm(scores, axis=0) + _TINY
    loadings = leading_basis(scores, _ERROR_COMPONENTS).T @ scores
    return loadings, np.sqrt((1 - np.square(loadings).sum(0)).clip(min=0))


def _no_networks() -> Committee:
    nothing = np.empty(0, dtype=np.int64)
    return Committee(Architecture(nothing, nothing, nothing), np.zeros((MEMBERS, 1)))


def enough_vary(y: Floats) -> bool:
    """Whether so many of the outputs (n, m) vary that their coordinates are worth trying."""
    return bool(np.sum(~is_constant(y)) > _MOST_SEPARATE)


def train_curve(
    features: Features,
    points: Floats,
    y: Floats,
    seed: int,
    *,
    coordinates: Floats,
    known: bool,
    progress: bool,
) -> Result:
    """As `train`, or by networks in the coordinates if held-out runs say that those are better.

    One pair of networks sets the error to beat. The errors of components only add up, so those are
    fitted until they have lost, and little is spent on whichever method loses.
    """
    worked, x = ~np.isnan(y).all(1), features(points)
    with serial_blas():
        reference = reference_points(features, x, seed, known)
        learner = CurveLearner(x[worked], y if worked.all() else y[worked], coordinates, seed)
        limit = learner.error_to_beat(reference)
        with suppress(Outdone):
            return train(features, points, y, seed, known=known, progress=progress, limit=limit)
        with Progress(1, progress) as bar:
            bar.total = (MEMBERS - 2) * _FOLD_BOUTS + MEMBERS * _LAST_BOUTS
            learner.train(_FOLD_BOUTS, tick=bar.update)
            everything = np.arange(y.shape[1])
            result = learner.finish(features, reference, everything, _LAST_BOUTS, bar.update)
    if worked.all():
        return result
    residuals, variances = np.full((2, *y.shape), np.nan)
    residuals[worked], variances[worked] = result.residuals, result.variances
    return replace(result, residuals=residuals, variances=variances)
