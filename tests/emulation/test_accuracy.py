"""The errors and error bars that `emulate` reaches."""

import math
from statistics import geometric_mean

import pytest
from simulators import ENGINEERING, ISHIGAMI

from gpsparse import emulate
from gpsparse.emulation import calibration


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
    monkeypatch.setattr(calibration, "_WIDEST", math.inf)
    assert capped < min(10, geometric_mean(widths()) / 2)
