"""Quasi-Monte Carlo, against Ishigami's known moments and against the closed forms."""

import math

import pytest
import torch
from helpers import close, random_points, shortened, wave
from scipy import stats

from gpsparse import SparseGrid, SparseGridGP, analysis, emulate
from gpsparse.analysis import SamplingWarning
from gpsparse.inputs.space import Inputs
from gpsparse.surrogate import Prediction

GRID = SparseGrid(3, 3, lower=[0, -1, 2], upper=[1, 1, 5])


class Ishigami:
    """A surrogate with nothing optional, and a second output far from zero."""

    inputs, history = Inputs(dict.fromkeys("abc", (-math.pi, math.pi))), None
    runs = torch.zeros(1, 3), torch.zeros(1, 2)

    def mean(self, x):
        y = x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2
        return torch.stack([y, 1e9 + y], 1)

    def predict(self, x):
        return Prediction(self.mean(x), lambda: torch.zeros(len(x), 2))

    def sample_paths(self, k, *, seed=None):
        return lambda x: self.mean(x).expand(k, -1, -1)

    def state(self):
        return {}


class Sampled:
    """A model without its closed forms."""

    def __init__(self, model):
        for name in ("inputs", "runs", "history", "predict", "sample_paths", "state"):
            setattr(self, name, getattr(model, name))


def sampled(function, *arguments):
    with pytest.warns(SamplingWarning, match="no closed form.*standard error") as caught:
        result = function(*arguments)
    return result, caught[0].message.standard_error


def test_ishigamis_moments_lie_within_the_stated_error():
    first, second = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8
    pair = 0.01 * math.pi**8 * (1 / 18 - 1 / 50)
    parts = torch.tensor([[first, second, 0], [first + pair, second, pair]]) / (
        first + second + pair
    )
    indices, error = sampled(analysis.sobol_indices, Ishigami())
    assert 0 < error <= 1e-3 and indices.names == ("a", "b", "c")
    close(torch.stack(indices), parts[:, None].expand(2, 2, 3), atol=4 * error)

    pairs, error = sampled(analysis.second_order_indices, Ishigami())
    expected = parts[1, 2] * torch.tensor([[0, 0, 1], [0, 0, 0], [1, 0, 0]])
    close(pairs, expected.expand(2, 3, 3), atol=4 * error)

    (mean, variance), error = sampled(analysis.integral, Ishigami())
    close(mean, [3.5, 1e9 + 3.5], atol=4 * error)
    close(variance.sqrt(), [error, error], rtol=0.01)

    values = torch.tensor([-1.0, 0.3], dtype=torch.float64)
    effect, error = sampled(analysis.main_effect, Ishigami(), "b", values)
    close(effect.mean[:, 0], 7 * values.sin() ** 2, atol=4 * error)


@pytest.mark.parametrize("outputs", [1, 2])
def test_error_bars_agree_with_the_closed_forms(outputs):
    y = wave(GRID, GRID.points)
    model = SparseGridGP(GRID, torch.stack([y, y**2][:outputs], 1)).eval()
    for function, *arguments in [(analysis.integral,), (analysis.main_effect, 1, [-0.7, 0.2, 0.9])]:
        found, exact = sampled(function, Sampled(model), *arguments)[0], function(model, *arguments)
        close(found.mean, exact.mean, atol=1e-3)
        close(found.variance.sqrt(), exact.variance.sqrt(), rtol=0.3)
    found, exact = (
        sampled(analysis.sobol_intervals, Sampled(model))[0],
        analysis.sobol_intervals(model),
    )
    widths = exact[1].total - exact[0].total
    for ends in zip(found, exact):
        assert ((ends[0].total - ends[1].total).abs() < 0.3 * widths + 0.003).all()


def test_a_model_with_extra_points_has_the_integral_of_its_mean():
    grid = SparseGrid(2, 2, lower=0, upper=1)
    extra = random_points(grid, 3)
    model = shortened(SparseGridGP(grid, wave(grid, grid.points))).eval()
    model = model.get_fantasy_model(extra, wave(grid, extra) + 1)
    line = (torch.arange(200, dtype=torch.float64) + 0.5) / 200
    table = model.predict(torch.cartesian_prod(line, line)).mean.view(200, 200)
    with pytest.warns(SamplingWarning, match="3 extra points"):
        mean, indices = analysis.integral(model).mean, analysis.sobol_indices(model)
    close(mean, table.mean(), atol=3e-4)
    variances = [table.mean(axis).var(correction=0) for axis in (1, 0)]
    close(indices.first_order, torch.stack(variances) / table.var(correction=0), atol=4e-3)


@pytest.mark.parametrize("closed_forms", [True, False])
def test_an_output_that_varies_by_rounding_alone_has_no_sensitivities(closed_forms):
    y = wave(GRID, GRID.points)
    model = SparseGridGP(GRID, torch.stack([y, (7.3 + 9 * y) - 9 * y], 1))
    model.mean_module.constant = torch.tensor([0, 7.3], dtype=torch.float64)
    assert len(model.train_targets[:, 1].unique()) > 1
    if closed_forms:
        found = [*analysis.sobol_indices(model), analysis.second_order_indices(model)]
        found.append(analysis.sobol_intervals(model)[1].total)
    else:
        found = sampled(analysis.sobol_indices, Sampled(model))[0]
    assert all(part[0].any() and not part[1].any() for part in found)


@pytest.mark.parametrize(
    ("distribution", "f", "heavy"),
    [
        (stats.pareto(0.9), lambda t: t, {"mean", "variance"}),
        (stats.expon(), torch.exp, {"mean", "variance"}),
        (stats.t(3), lambda t: t, {"variance"}),
        (stats.pareto(0.9), torch.log, set()),
        (stats.cauchy(), lambda t: 0 * t, set()),
        (stats.lognorm(0.7), lambda t: t, set()),
    ],
)
def test_a_moment_that_may_not_exist_is_reported(distribution, f, heavy):
    inputs = {"fee": (0, 1), "loss": distribution}
    options = {"max_points": 30, "nu": 2.5, "progress": False}
    model = emulate(lambda x: x[:, 0] + f(x[:, 1]), inputs=inputs, **options)
    for moment, function in (("mean", analysis.integral), ("variance", analysis.sobol_indices)):
        if moment in heavy:
            with pytest.warns(RuntimeWarning, match=f"{moment} may be infinite.*'loss'") as caught:
                function(model)
            assert caught[0].filename == __file__
        else:
            assert function(model)[0].isfinite().all()


def test_a_heavy_tail_is_seen_from_runs_that_stop_short_of_it():
    class Sum(Ishigami):
        inputs = Inputs({"loss": stats.pareto(1.2), "fee": (0, 1)})
        points = inputs.quantiles(torch.linspace(0.01, 0.99, 50).double()[:, None].expand(-1, 2))
        runs = points, points

        def mean(self, x):
            return x

    with (
        pytest.warns(RuntimeWarning, match="only below order 1.[1-3]"),
        pytest.warns(SamplingWarning),
    ):
        analysis.integral(Sum())
