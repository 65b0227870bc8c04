"""The errors and error bars that `emulate` reaches."""

import math
import warnings

import numpy as np
import pytest
import torch
from campaigning import Counted
from helpers import close, coverage, random_points, relative_error
from simulators import ENGINEERING, ISHIGAMI

from gpsparse import Campaign, SparseGrid, SparseGridGP, analysis, emulate
from gpsparse.emulation import error_bars
from gpsparse.emulation.planner import Tuner
from gpsparse.fitting.robust import Hyperparameters, RobustLikelihood
from gpsparse.models.conditioning import posterior_of


@pytest.mark.parametrize(("name", "target"), list(zip(ENGINEERING, [2e-4, 1e-3, 3e-6, 3e-5])))
def test_accuracy_and_error_bars_at_2000_runs(name, target):
    simulator = ENGINEERING[name]
    model = emulate(
        simulator.function, simulator.lower, simulator.upper, 2000, batch_size=500, progress=False
    )
    x = simulator.sample(2000)
    scores = (model(x).mean - simulator.function(x)).abs() / (1.96 * model(x).stddev)
    assert simulator.error(model) <= target
    assert (scores <= 1).double().mean() >= 0.85 and scores.quantile(0.95) > 0.1
    assert (len(model.grid), len(model.history.validation_points)) == (1940, 60)


def test_an_interaction_that_vanishes_at_the_centre_is_found():
    model = emulate(ISHIGAMI.function, ISHIGAMI.lower, ISHIGAMI.upper, 300, progress=False)
    assert ISHIGAMI.error(model) < 0.01


def test_a_few_tiny_variances_do_not_inflate_every_interval():
    grid = SparseGrid(2, 3)
    model, x = SparseGridGP(grid, grid.points.sum(1).sin()).eval(), random_points(grid, 19)
    x[0] = grid.points[0] + 1e-6
    y = model.predict(x).mean + 0.01
    error_bars.set_error_bars(model, posterior_of(model), x, y[:, None])
    half_widths = 1.96 * model.predict(x).stddev
    assert (half_widths >= 0.01).sum() >= 17 and half_widths.median() < 0.1


def wave(x):
    return (2 * x[:, 0] + x[:, 1]).sin() + x[:, 2] * x[:, 3]


def coverage_and_ratio(model, f):
    """The ratio is the estimated error over the true one."""
    x = random_points(model.grid, 4000)
    return coverage(model, f, x), model.history.errors[-1] / relative_error(model, f, x)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("feature", "options"),
    [
        (lambda x: (x[:, 1] - 0.58).abs(), {"max_points": 40}),
        (lambda x: (x[:, 1] - 0.58).abs(), {"max_points": 250}),
        (lambda x: x[:, 2] > 0.21, {"max_points": 300, "tol": 1e-3}),
    ],
)
def test_a_kink_or_step_along_one_input_is_owned_up_to(feature, options):
    def f(x):
        return wave(x) + feature(x)

    model = emulate(f, 0, [1] * 4, batch_size=100, progress=False, **options)
    covered, ratio = coverage_and_ratio(model, f)
    assert covered > 0.85 and 1 / 3 < ratio < 3
    assert model.history.points[-1] == options["max_points"]


def test_one_unlucky_validation_run_does_not_decide_the_estimated_error():
    grid = SparseGrid(4, 3, lower=0, upper=1, rule="leja")
    model, x = Tuner(2.5).tuned(grid, wave(grid.points)[:, None]), random_points(grid, 2000)
    sizes = (model.predict(x).mean - wave(x)).abs()
    held = x[[*range(9), int(sizes.argmax())]]
    estimate = error_bars.set_error_bars(model, posterior_of(model), held, wave(held)[:, None])
    plain = relative_error(model, wave, x)
    assert sizes.max() > 5 * sizes.square().mean().sqrt() and plain / 2 < estimate < 2 * plain


@pytest.mark.parametrize(
    ("budget", "runs"), [(29, 0), (30, 5), (60, 10), (120, 10), (228, 19), (420, 20), (9000, 60)]
)
def test_the_share_of_the_budget_that_validates(budget, runs):
    assert error_bars.ValidationPlan(None, budget).reserved == runs


@pytest.mark.filterwarnings("error")
def test_tol_waits_for_validation_runs():
    model = emulate(lambda x: x.sum(1), 0, [1] * 2, 200, tol=0.5, progress=False)
    assert max(model.history.errors[:2]) < 0.5
    assert model.history.points[-1] < 50 and len(model.history.validation_points) >= 5


@pytest.mark.parametrize(
    "options", [{"max_points": 29}, {"max_points": 60, "tol": 0.5, "validation": 0}]
)
def test_error_bars_without_validation_runs_are_reported(options):
    with pytest.warns(RuntimeWarning, match="not validated.*there were none"):
        model = emulate(wave, 0, [1] * 4, nu=2.5, progress=False, **options)
    assert not model.history.validation_points and 0 < model.history.errors[-1] < 0.5


@pytest.mark.parametrize("working", [4, 9])
def test_the_validation_runs_that_worked_are_used(working):
    campaign = Campaign(0, [1] * 4, 60, nu=2.5, validation=19)
    x = campaign.ask()
    campaign.tell(x, wave(x).index_fill(0, torch.arange(len(x) - 19 + working, len(x)), math.nan))
    with warnings.catch_warnings(record=True, action="always") as caught:
        while len(x := campaign.ask()):
            campaign.tell(x, wave(x))
    model = campaign.model
    assert ["only 4 of 19 worked" in str(each.message) for each in caught] == [True] * (working < 5)
    if not caught:
        x = torch.tensor(model.history.validation_points[:working], dtype=torch.float64)
        prediction = model.predict(x)
        largest = ((prediction.mean - wave(x)) / prediction.stddev).abs().max()
        close(largest, 1.96 / (1 + 6 / working), rtol=1e-6)


def test_validation_gives_way_to_varying_every_input():
    model = emulate(wave, 0, [1] * 28, 30, nu=2.5, progress=False)
    assert len(model.grid) == 30 and not error_bars.unvaried_inputs(model)


@pytest.mark.parametrize("rounds", [4, 99])
def test_a_checkpoint_without_validation_runs_resumes_within_its_budget(rounds, tmp_path):
    options = {"max_points": 70, "nu": 2.5, "checkpoint": tmp_path / "runs.jsonl"}
    first, second = Counted(wave), Counted(wave)
    with Campaign(0, [1] * 4, validation=0, **options) as campaign:
        for _ in range(rounds):
            if len(x := campaign.ask()):
                campaign.tell(x, first(x))
        size = len(campaign.model.grid)
    with Campaign(0, [1] * 4, **options) as campaign:
        assert len(campaign.model.grid) == size
    model = emulate(second, 0, [1] * 4, progress=False, **options)
    assert len(set(first.points + second.points)) == len(first.points + second.points) == 70
    assert model.history.points[-1] == 70 and bool(model.history.validation_points) == (rounds == 4)


@pytest.mark.parametrize("total", [7.3, 0])
def test_an_output_that_varies_by_rounding_alone_changes_nothing(total):
    def with_a_balance(x):
        weights = (x[:, :1] * torch.arange(50) / 9 + x[:, 1:2]).sin() + 2
        balance = (7.3 * weights / weights.sum(1, keepdim=True)).cumsum(1)[:, -1]
        return torch.stack([wave(x), balance - (7.3 - total)], 1)

    options = {"max_points": 60, "nu": 2.5, "batch_size": 60, "progress": False}
    alone, both = (emulate(f, 0, [1] * 4, **options) for f in (wave, with_a_balance))
    assert len(both.train_targets[:, 1].unique()) > 3 and both.grid.points.equal(alone.grid.points)
    assert both.history.errors == pytest.approx(alone.history.errors, rel=1e-3)
    assert not analysis.sobol_indices(both).total[1].any()


def test_the_last_digit_of_y_does_not_move_the_lengthscales():
    grid = SparseGrid(4, 7, rule="leja")
    x = grid.points
    y = (x[:, 1] / (1 + x[:, 0]) + x[:, 2] + x[:, 3] / 10)[:, None]
    nudged = y * (1 + 2e-16 * torch.randn(y.shape).sign().double())
    models = Tuner(4.5).tuned(grid, y), Tuner(4.5).tuned(grid, nudged)
    close(*(model.covar_module.base_kernel.lengthscale.log() for model in models), atol=0.01)


def test_lengthscales_that_predict_far_worse_than_the_last_rounds_are_not_used(monkeypatch):
    grid, tuner = SparseGrid(4, 3, lower=0, upper=1, rule="leja"), Tuner(2.5)
    y, x = wave(grid.points)[:, None], random_points(grid, 10)
    good = tuner.tuned(grid, y).predict(x).mean
    astray = Hyperparameters(2.5, np.full(4, -3.0))
    monkeypatch.setattr(RobustLikelihood, "maximised", lambda *_: astray)
    close(tuner.tuned(grid, y, (x, wave(x)[:, None])).predict(x).mean, good)
    assert (tuner.tuned(grid, y).predict(x).mean - good).abs().max() > 0.1
