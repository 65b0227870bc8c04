"""Where the designer puts runs, and what it says of the error."""

import numpy as np
from scipy import stats

from gpsparse import Categorical, Inputs, fit_runs
from gpsparse.learned.design import Designer, first_points

SQUARE = Inputs({"a": (0, 1), "b": (0, 1)})


def front(x):
    return np.tanh(30 * (x[:, :1] - x[:, 1:] ** 2 - 0.2))


def test_first_points_follow_the_distribution_and_extend():
    inputs = Inputs({"a": stats.norm(3, 2), "b": (0, 1)})
    points = first_points(inputs, 500)
    assert (points[:37] == first_points(inputs, 37)).all()
    assert stats.kstest(points[:, 0], stats.norm(3, 2).cdf).statistic < 0.01


def test_runs_gather_at_a_front_and_the_error_is_weighted_for_random_points():
    designer, x = Designer(SQUARE), first_points(SQUARE, 50)
    for _ in range(2):
        x = np.r_[x, designer.next_points(x, front(x), 20)]
    assert np.mean(abs(front(x[50:])) < 0.99) > 1.5 * np.mean(abs(front(x[:50])) < 0.99)
    model, new = fit_runs(x, front(x), SQUARE), first_points(SQUARE, 2000, seed=1)
    error = np.linalg.norm(model(new).mean.numpy() - front(new)[:, 0]) / np.linalg.norm(front(new))
    for estimate in designer.error(x, front(x)), model.history.errors[-1]:
        assert error / 4 < estimate < 4 * error


def test_a_run_on_a_narrow_peak_does_not_speak_for_its_surroundings():
    def peak(x):
        return (0.2 + x.sum(1)) ** -4.0

    x, new = np.r_[first_points(SQUARE, 30), [[0, 0]]], first_points(SQUARE, 8000, seed=1)
    model = fit_runs(x, peak(x), SQUARE)
    error = np.sqrt(np.mean((model.predict(new).mean.numpy() - peak(new)) ** 2))
    size = float(model.errors[0]) / model.history.errors[-1]
    assert error / 4 < model.errors[0] < 4 * error
    assert 1 / 2 < size / np.sqrt(np.mean(peak(new) ** 2)) < 2


def test_failures_steer_the_runs():
    designer, x = Designer(SQUARE), first_points(SQUARE, 50)
    y = np.where(x[:, :1] > 0.7, np.nan, np.sin(5 * x[:, :1] + x[:, 1:]))
    assert np.mean(designer.next_points(x, y, 20)[:, 0] > 0.75) <= 0.1


def test_many_outputs_are_followed_through_components():
    def curves(x):
        return 1 + np.outer(np.sin(3 * x[:, 0]), np.arange(30)) + x[:, 1:] ** 2

    designer, x = Designer(SQUARE), first_points(SQUARE, 40)
    assert designer.error(x[:25], curves(x[:25])) > designer.error(x, curves(x)) > 0


def test_no_choice_is_repeated():
    inputs = Inputs({name: Categorical(["a", "b", "c"]) for name in "xy"})
    designer, x = Designer(inputs), first_points(inputs, 4)
    assert designer.error(x, x[:, :1]) == np.inf
    x = np.r_[x, designer.next_points(x, x[:, :1], 20)]
    assert len(x) == len(np.unique(x, axis=0)) == 9
