"""The statistics of a learned campaign, and the rule by which `method="auto"` changes to one."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpsparse.emulation.error_bars import LEAST_RUNS
from gpsparse.focus import Focus
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Inputs
from gpsparse.learned.baseline import Differences
from gpsparse.learned.design import CurveDesigner, Designer, choose_among, first_points
from gpsparse.learned.model import LearnedGP
from gpsparse.learned.training import FOLDS, REFERENCE_POINTS
from gpsparse.surrogate import Outputs, Surrogate

# The first round has this many points for each input, and at least the second number.
_FIRST_POINTS_PER_INPUT, _LEAST_FIRST_POINTS = 10, 50
# Each later round multiplies the runs by about this, and adds at least so many.
_GROWTH, _LEAST_ROUND = 1.3, 8
# A focus first spends this share of the budget on looking everywhere, since a mode that no run has
# hinted at stays unseen.
_EXPLORING = 1 / 3

# A learned model's error falls about as runs^-1.5. A grid whose error falls faster is kept.
_LEARNED_RATE = 1.5
# The grid's rate is measured over the rounds since it was this many times smaller.
_WINDOW = 4
# Networks do not get far below this relative error, so a grid that has reached it is kept too.
_LEARNED_FLOOR = 1e-5
# The grid is on trial for a quarter of the budget, within these limits on its points.
_SHORTEST_TRIAL, _LONGEST_TRIAL = 120, 500
# Once the grid has had this share of the budget, too few runs are left for a change to pay.
_LAST_CHANCE = 0.7


class LearnedPlanner:
    """Places each round's runs, estimates the error after it, and fits the final model.

    Every method takes all the runs so far: x (n, d), and y (n, outputs) with NaN where one failed.
    As for `Planner`, `estimated_error` is called once for each round, in order, also when a
    checkpoint is replayed.

    Args:
        outputs: Gives the outputs' labels, which may become known only as runs arrive.
    """

    def __init__(self, inputs: Inputs, budget: int, outputs: Callable[[], Outputs | None]) -> None:
        self._inputs, self._budget, self._outputs = inputs, budget, outputs

    @cached_property
    def _designer(self) -> Designer:
        if (outputs := self._outputs()) and outputs.coordinates is not None:
            return CurveDesigner(self._inputs, outputs.coordinates)
        return Designer(self._inputs)

    def first_points(self) -> Floats:
        """Space-filling points, on at most half of the budget unless that is tiny."""
        if self._budget < FOLDS:
            raise ValueError(
                f"A learned model needs `max_points` of at least {FOLDS}, to estimate its error; "
                f"got {self._budget}. Allow some tens of runs."
            )
        if (distinct := self._inputs.distinct_points) < FOLDS:
            raise ValueError(
                f"A model needs at least {FOLDS} runs, to estimate its error; these inputs have "
                f"only {distinct} different points. Just run the simulator at each."
            )
        usual = max(_FIRST_POINTS_PER_INPUT * self._inputs.dim, _LEAST_FIRST_POINTS)
        count = min(usual, max(self._budget // 2, 2 * _LEAST_ROUND), self._budget)
        return first_points(self._inputs, count)

    def estimated_error(self, x: Floats, y: Floats) -> float:
        """‖error‖ / ‖f‖ by cross-validation. It is NaN after the last round: `model` has that."""
        return self._designer.error(x, y) if len(x) < self._budget else math.nan

    def next_points(self, x: Floats, y: Floats) -> Floats:
        """The next round, (k, d). The rounds that are left grow by equal factors to the budget."""
        if (done := len(x)) >= self._budget:
            return x[:0]
        rounds = max(round(math.log(self._budget / done, _GROWTH)), 1)
        size = max(round(done * (self._budget / done) ** (1 / rounds)), done + _LEAST_ROUND)
        return self._placed(x, y, min(size, self._budget) - done)

    def _placed(self, x: Floats, y: Floats, count: int) -> Floats:
        return self._designer.next_points(x, y, count)

    def model(self, x: Floats, y: Floats, outputs: Outputs | None, progress: bool) -> LearnedGP:
        return LearnedGP(x, y, self._inputs, outputs, progress=progress)


class FocusedPlanner(LearnedPlanner):
    """Fits a model for the last round's region, draws a new region with it, and runs there.

    Args:
        differences: Puts back any baseline, since the question is about the simulator itself.
    """

    def __init__(
        self,
        inputs: Inputs,
        budget: int,
        focus: Focus,
        outputs: Callable[[], Outputs | None],
        differences: Differences | None,
    ) -> None:
        super().__init__(inputs, budget, outputs)
        self._focus, self._differences = focus, differences
        self._latest: Surrogate | None = None
        self._error = math.inf

    @cached_property
    def _region(self) -> Floats:
        """Until there is a model, more points like the first ones."""
        return self._focus.first_points(self._inputs, 2 * REFERENCE_POINTS)[-REFERENCE_POINTS:]

    def first_points(self) -> Floats:
        count = max(len(super().first_points()), int(_EXPLORING * self._budget))
        return self._focus.first_points(self._inputs, count)

    def estimated_error(self, x: Floats, y: Floats) -> float:
        """The error in the region, over the size of the runs' values."""
        if len(x) >= self._budget and self._latest is not None:
            return math.nan
        self._updated(x, y)
        return self._error

    def _updated(self, x: Floats, y: Floats) -> Surrogate | None:
        """The model of these runs, once enough have worked. A new one renews the region."""
        is_new = self._latest is None or len(self._latest.runs[0]) != len(x)
        if is_new and np.isfinite(y).all(1).sum() >= 2 * FOLDS:
            fitted = self.model(x, y, self._outputs(), progress=False)
            self._latest = self._differences.restored(fitted) if self._differences else fitted
            self._error = fitted.history.errors[-1]
            size = max(REFERENCE_POINTS, 2 * len(x))
            self._region = self._focus.region(self._latest, size, np.random.default_rng(len(x)))
        return self._latest

    def _placed(self, x: Floats, y: Floats, count: int) -> Floats:
        if (model := self._updated(x, y)) is not None:
            worth = self._focus.uncertainty(model, self._region)
            if len(points := choose_among(self._inputs, x, y, self._region, worth, count)):
                return points
        candidates = self._focus.first_points(self._inputs, 2 * len(x) + count)
        return choose_among(self._inputs, x, y, candidates, np.ones(len(candidates)), count)

    def model(self, x: Floats, y: Floats, outputs: Outputs | None, progress: bool) -> LearnedGP:
        return LearnedGP.for_region(x, y, self._inputs, outputs, self._region, progress)


class Choice(NamedTuple):
    """Whether `method="auto"` goes on with the learned model, and a sentence that says why."""

    learned: bool
    reason: str


class Referee:
    """Keeps the sparse grid for as long as its error on the validation runs falls fast enough.

    The grid's rate r is the slope of log error against log runs, error ∝ runs^-r. All the recent
    rounds' models are scored on the same runs, so the luck of those runs largely cancels.
    """

    def __init__(self, inputs: Inputs, budget: int, has_tol: bool) -> None:
        self._budget, self._recent = budget, list[Surrogate]()
        # With a `tol`, the budget is only a ceiling, and the campaign may end far below it.
        longest = _LONGEST_TRIAL // 2 if has_tol else _LONGEST_TRIAL
        # The rate means nothing until the grid is well past three nodes on every axis.
        self._trial = max(min(budget // 4, longest), _SHORTEST_TRIAL, 6 * inputs.dim)

    def before_any_run(self) -> Choice:
        if self._budget < FOLDS or self._trial <= _LAST_CHANCE * self._budget / _GROWTH:
            return Choice(False, "")
        return Choice(
            True,
            f"Chose the learned model, as {self._budget:,} runs are too few to try a sparse grid "
            "first.",
        )

    def after_round(self, model: Surrogate, x: Floats, y: Floats, error: float) -> Choice:
        """Call this for each round on the grid, in order.

        Args:
            x, y: The validation runs, (k, d) and (k, outputs), with NaN where one failed.
            error: The model's estimated relative error.
        """
        size, worked = len(model.runs[0]), np.isfinite(y).all(1)
        earlier = [each for each in self._recent if _WINDOW * len(each.runs[0]) >= size]
        self._recent = [*(earlier or self._recent[-1:]), model]
        keep, leave = (
            "Kept the sparse grid, as",
            f"Chose the learned model after {size + len(x):,} runs, as",
        )
        if error <= _LEARNED_FLOOR:
            return Choice(False, f"{keep} its error of {error:.1g} is below what networks reach.")
        if size < self._trial or len(self._recent) < 2:
            return Choice(False, f"{keep} it has had too few runs to be judged.")
        if worked.sum() < LEAST_RUNS:
            return Choice(True, f"{leave} too few validation runs worked to judge the sparse grid.")
        rate = self._rate(x[worked], y[worked])
        finding = f"error on {worked.sum()} held-out runs went as runs^{-rate:.1f}"
        usual = f"a learned model's usual runs^{-_LEARNED_RATE}"
        if rate >= _LEARNED_RATE:
            return Choice(False, f"{keep} its {finding}, which beats {usual}.")
        if size > _LAST_CHANCE * self._budget:
            return Choice(False, f"{keep} too few runs were left to change. Its {finding}.")
        return Choice(True, f"{leave} the sparse grid's {finding}, which is slower than {usual}.")

    def _rate(self, x: Floats, y: Floats) -> float:
        """From the mean absolute error, with each output in units of its own variation."""
        spread = y.std(0)
        weights = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        means = (each.predict(x).mean.numpy().reshape(y.shape) for each in self._recent)
        errors = [np.mean(abs(mean - y) * weights) + 1e-300 for mean in means]
        sizes = [len(each.runs[0]) for each in self._recent]
        return -float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])
