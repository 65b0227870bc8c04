"""Where to run the simulator next: first evenly, then where a committee of networks disagrees."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch

from gpsparse.inputs.space import Inputs
from gpsparse.learned.curves import CurveLearner, enough_vary
from gpsparse.learned.networks import Architecture, Floats, Network, serial_blas
from gpsparse.learned.process import Fit, squared_distances
from gpsparse.learned.spaces import Components, Features, draw, principal_components
from gpsparse.learned.training import (
    PILOT_UNITS,
    REFERENCE_POINTS,
    Assessment,
    Learner,
    Outdone,
    Result,
    distinct_rows,
    in_parts,
    require_within,
)

# With fewer working runs than this, points are only spread out.
_LEAST_RUNS = 12
# More outputs than this are replaced by principal components, at most twice as many.
_MOST_OUTPUTS = 8
_LEAST_CANDIDATES, _CANDIDATES_PER_POINT = 4096, 16
_DRAWS_PER_POINT = 3
# Networks for a curve start with this many bouts of training, and have one more in each round.
_CURVE_BOUTS = 4


def first_points(inputs: Inputs, count: int, seed: int = 0) -> Floats:
    """Space-filling points (count, d) in the inputs' distribution. A longer list extends them.

    None is repeated, so there may be fewer if all the inputs are categorical.
    """
    points = draw(inputs, count if np.isinf(inputs.distinct_points) else 64 * count, seed)
    return points[distinct_rows(points)[0][:count]]


class Designer:
    """Chooses a campaign's next runs, and estimates the error that `fit_runs` would now have.

    Each method takes all the runs so far: x (n, d) in the user's units, and y (n, outputs) with NaN
    where a run failed. While those only grow, the networks go on from where they were, and they
    start afresh when the runs have doubled. So a new designer can take over at any time, although
    it will not choose the very same points.
    """

    def __init__(self, inputs: Inputs, seed: int = 0) -> None:
        self._inputs, self._seed = inputs, seed
        reference = draw(inputs, REFERENCE_POINTS, np.random.default_rng([seed, 5]))
        self._features = Features.of(inputs)
        self._reference = self._features(reference)
        self._x, self._y = np.empty((0, inputs.dim)), np.empty((0, 0))
        self._learners: list[tuple[Learner, Assessment]] = []
        self._components: Components | None = None
        self._started_with = 0

    def error(self, x: Floats, y: Floats) -> float:
        """‖error‖ / ‖f‖ under the inputs' distribution, for the worst output; inf if unknown.

        Outputs that were replaced by components count together, as one vector.
        """
        self._update(x, y)
        if not self._learners:
            return np.inf
        errors, sizes = np.array([each.root_mean_squares(a) for each, a in self._learners]).T
        if self._components is None:
            return float(np.max(errors / (sizes + 1e-300)))
        squares = errors**2 @ self._components.loadings**2 + self._components.remainder**2
        return float(np.sqrt(squares.mean() / (np.nanmean(self._y**2) + 1e-300)))

    def next_points(
        self,
        x: Floats,
        y: Floats,
        count: int,
    ) -> Floats:
        """New points (count, d). None is a run, failed or not; there are fewer if none is left.

        Each is the candidate with the greatest product of the model's uncertainty, the distance to
        the nearest run or chosen point, and the chance that a run there works.
        """
        self._update(x, y)
        random = np.random.default_rng([self._seed, 6, len(x)])
        size = max(_LEAST_CANDIDATES, _CANDIDATES_PER_POINT * count)
        candidates = draw(self._inputs, size, random)
        with serial_blas():
            runs, at = self._features(self._x), self._features(candidates)
            worth = self._uncertainty(at) * _chance_of_success(runs, self._y, at, random)
            return candidates[_farthest(self._placed(at), self._placed(runs), worth, count)]

    def _update(self, x: Floats, y: Floats) -> None:
        x = np.array(x, dtype=float)
        y = np.array(y, dtype=float).reshape(len(x), -1 if len(x) else 1)
        old = len(self._x)
        grown = np.array_equal(x[:old], self._x) and np.array_equal(y[:old], self._y, True)
        if grown and len(x) == old:
            return
        self._x, self._y = x, y
        worked = np.isfinite(y).all(1)
        x, y, learners = self._features(x[worked]), y[worked], [each for each, _ in self._learners]
        self._learners = []
        if len(y) < _LEAST_RUNS:
            return
        with serial_blas():
            if learners and grown and len(y) < 2 * self._started_with:
                for learner, values in zip(learners, self._columns(y).T):
                    if learner.scale.allows(values):
                        learner.extend(x, values)
                    else:
                        learner = Learner(x, values, self._seed)
                    self._train(learner)
            else:
                self._start(x, y)

    def _train(self, learner: Learner) -> float:
        learner.train()
        assessment = learner.assess(self._reference, representative=False)
        self._learners.append((learner, assessment))
        return learner.root_mean_squares(assessment)[0]

    def _start(self, x: Floats, y: Floats, limit: float = np.inf) -> None:
        self._started_with, self._components = len(y), None
        if y.shape[1] <= _MOST_OUTPUTS:
            for values in y.T:
                self._train(Learner(x, values, self._seed))
            return
        centre, scores, loadings = principal_components(y, 2 * _MOST_OUTPUTS)
        rest, squares = y - centre, 0.0
        beyond_all = (rest - scores @ loadings).std(0)
        for score, loading in zip(scores.T, loadings):
            require_within(limit, np.sqrt(squares + beyond_all**2))
            squares += np.mean((self._train(Learner(x, score, self._seed)) * loading) ** 2)
            rest -= np.outer(score, loading)
            if np.mean(rest**2) <= 0.02 * squares:
                break
        self._components = Components(centre, loadings[: len(self._learners)], rest.std(0))

    def _columns(self, y: Floats) -> Floats:
        """What the learners fit: the outputs, or their scores on the components."""
        if self._components is None:
            return y
        unit = y.std(0) + 0.01 * np.median(y.std(0)) + 1e-300
        loadings, centred = self._components.loadings / unit, (y - self._components.centre) / unit
        return np.linalg.lstsq(loadings.T, centred.T)[0].T

    def _uncertainty(self, at: Floats) -> Floats:
        """At features (k, d), summed in squares over the outputs, each relative to its spread."""
        if not self._learners:
            return np.ones(len(at))
        deviations = np.array(
            [each.deviation(at, a, self._reference) for each, a in self._learners]
        )
        spread = np.nanstd(self._y, 0) + 1e-300
        if self._components is None:
            return np.linalg.norm(deviations / spread[:, None], axis=0)
        sizes = np.linalg.norm(self._components.loadings, axis=1)
        return np.linalg.norm(deviations * (sizes / sizes.max())[:, None], axis=0)

    def _rates(self) -> list[Floats]:
        return [each.kernel.rates for each, _ in self._learners]

    def _placed(self, features: Floats) -> Floats:
        """Features in the units of distance: stretched where they matter, and shrunk in tails."""
        levels = np.linspace(-(3**0.5), 3**0.5, len(self._reference))
        columns = zip(features.T, np.sort(self._reference, 0).T)
        ranks = np.stack([np.interp(column, knots, levels) for column, knots in columns], 1)
        relevance = [rates / (rates.max() + 1e-300) for rates in self._rates()]
        stretch = np.mean(relevance, 0) + 0.01 if relevance else 1.0
        return (features + ranks) * np.sqrt(stretch)


class CurveDesigner(Designer):
    """A `Designer` for outputs with coordinates (m, k), which it uses if they beat components.

    That is decided again whenever the runs have doubled.
    """

    def __init__(self, inputs: Inputs, coordinates: Floats, seed: int = 0) -> None:
        super().__init__(inputs, seed)
        self._coordinates = coordinates
        self._curve: CurveLearner | None = None
        self._result: Result | None = None

    def error(self, x: Floats, y: Floats) -> float:
        self._update(x, y)
        if self._result is None:
            return super().error(x, y)
        return float(np.linalg.norm(self._result.errors) / np.linalg.norm(self._result.sizes))

    def _start(self, x: Floats, y: Floats, limit: float = np.inf) -> None:
        curve, self._curve, self._result = self._curve, None, None
        if curve and len(y) < 2 * self._started_with and curve.extend(x, y):
            curve.train(curve.bouts + 1)
        elif enough_vary(y):
            curve = CurveLearner(x, y, self._coordinates, self._seed)
            with suppress(Outdone):
                return super()._start(x, y, curve.error_to_beat(self._reference, _CURVE_BOUTS))
            self._learners = []
            curve.train(_CURVE_BOUTS)
        else:
            return super()._start(x, y)
        self._curve = curve
        self._result = curve.finish(self._features, self._reference, curve.judged)

    def _uncertainty(self, at: Floats) -> Floats:
        if self._result is None:
            return super()._uncertainty(at)
        return np.linalg.norm(_estimate(self._result.fit, at)[1] / self._result.sizes.max(), axis=1)

    def _rates(self) -> list[Floats]:
        return [self._curve.relevance] if self._curve else super()._rates()


def _estimate(fit: Fit, at: Floats) -> tuple[Floats, Floats]:
    """The outputs' means and standard deviations, each (k, m), at features (k, d)."""
    means = fit.means(x := torch.from_numpy(at))
    return fit.values(means).numpy(), fit.deviations(means, fit.variances(x, False)).abs().numpy()


def choose_among(
    inputs: Inputs, x: Floats, y: Floats, candidates: Floats, worth: Floats, count: int
) -> Floats:
    """`Designer.next_points` for draws (k, d) from where runs are wanted, with their worth (k,).

    Only a few draws compete for each place, taken at random by their chance of success. Among more,
    the most distant would always win, and with many inputs those lie where nothing is likely.
    """
    (runs, at), random = map(Features.of(inputs), (x, candidates)), np.random.default_rng(len(x))
    with serial_blas():
        chance = np.broadcast_to(_chance_of_success(runs, y, at, random), len(at))
        order = np.argsort(random.exponential(size=len(at)) / chance)
        distinct = distinct_rows(np.concatenate([x, candidates[order]]))[0] - len(x)
        few = order[distinct[distinct >= 0][: _DRAWS_PER_POINT * count]]
        if not len(few):
            return x[:0]
        return candidates[few[_farthest(at[few], runs, (worth * chance)[few], count)]]


def _chance_of_success(runs: Floats, y: Floats, at: Floats, random: np.random.Generator) -> Any:
    """Networks fitted to which runs worked. The fourth power keeps well clear of failures."""
    worked = np.isfinite(y).all(1).astype(float)
    if worked.all() or not worked.any():
        return 1.0
    architecture = Architecture.of(PILOT_UNITS, np.ones(runs.shape[1]))
    votes = [Network(architecture, random).train(runs, worked, 20)(at) for _ in range(3)]
    return np.mean(votes, 0).clip(0.05, 1) ** 4


def _farthest(candidates: Floats, runs: Floats, worth: Floats, count: int) -> list[int]:
    """Greedily, the candidates of greatest worth times distance to the runs and to each other."""
    squares = np.full(len(candidates), 1e6)
    for part in in_parts(runs) if len(runs) else ():
        nearest = [squared_distances(each, part).min(1) for each in in_parts(candidates)]
        squares = np.minimum(squares, np.concatenate(nearest))
    # Candidates of no worth are the last resort, and are then spread evenly.
    worth = (worth / (worth.max() + 1e-300) + 1e-12) ** 2
    chosen: list[int] = []
    while len(chosen) < count and (squares > 1e-12).any():
        chosen.append(int(np.argmax(worth * squares * (squares > 1e-12))))
        squares = np.minimum(squares, np.square(candidates - candidates[chosen[-1]]).sum(1))
    return chosen
