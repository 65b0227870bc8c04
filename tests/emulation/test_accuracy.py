"""The errors and error bars that `emulate` reaches."""

import math
from statistics import geometric_mean

import pytest
import torch
from helpers import close
from simulators import ENGINEERING, ISHIGAMI

from gpsparse import SparseGrid, emulate
from gpsparse.emulation import error_bars
from gpsparse.emulation.tuning import Tuner


@pytest.mark.parametrize(("name", "target"), list(zip(ENGINEERING, [2e-4, 1e-3, 3e-6, 3e-5])))
def test_accuracy_and_error_bars_at_2000_runs(name, target):
    simulator = ENGINEERING[name]
    model = emulate(simulator.function, simulator.lower, simulator.upper, 2000, progress=False)
    x = simulator.sample(2000)
    scores = (model(x).mean - simulator.function(x)).abs() / (1.96 * model(x).stddev)
    assert simulator.error(model) <= target
    assert (scores <= 1).double().mean() >= 0.85 and scores.quantile(0.95) > 0.1
    assert (len(model.grid), len(model.history.validation_points)) == (1940, 60)


def test_an_interaction_that_vanishes_at_the_centre_is_found():
    model = emulate(ISHIGAMI.function, ISHIGAMI.lower, ISHIGAMI.upper, 300, progress=False)
    assert ISHIGAMI.error(model) < 0.01


def test_a_few_tiny_variances_do_not_inflate_every_interval(monkeypatch):
    def widths():
        """Over several budgets, because a width from some 30 validation runs varies tenfold."""
        for runs in (500, 600, 700, 800, 1000):
            model = emulate(ISHIGAMI.function, ISHIGAMI.lower, ISHIGAMI.upper, runs, progress=False)
            errors, halves = (model(x).mean - ISHIGAMI.function(x)).abs(), 1.96 * model(x).stddev
            assert (errors <= halves).double().mean() >= 0.85
            yield (halves.median() / errors.quantile(0.95)).item()

    x = ISHIGAMI.sample(2000)
    capped = geometric_mean(widths())
    monkeypatch.setattr(error_bars, "_WIDEST", math.inf)
    assert capped < min(10, geometric_mean(widths()) / 2)


def test_the_last_digit_of_y_does_not_move_the_lengthscales():
    grid = SparseGrid(4, 7, rule="leja")
    x = grid.points
    y = (x[:, 1] / (1 + x[:, 0]) + x[:, 2] + x[:, 3] / 10)[:, None]
    nudged = y * (1 + 2e-16 * torch.randn(y.shape).sign().double())
    models = Tuner(4.5).tuned(grid, y), Tuner(4.5).tuned(grid, nudged)
    close(*(model.covar_module.base_kernel.lengthscale.log() for model in models), atol=0.01)
