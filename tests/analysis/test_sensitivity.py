import itertools
import math

import gpytorch
import numpy as np
import pytest
import torch
from helpers import close, dense_twin, own_model, shortened, wave
from simulators import ISHIGAMI

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel, analysis, design_for, fit
from gpsparse.core.moments import variance_parts
from gpsparse.inference import posterior

GRID = SparseGrid(2, 2, lower=[1, -2], upper=[2, 6])
Y = wave(GRID, GRID.points)
ONE, TWO, BOTH = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
ISHIGAMI_INDICES = torch.tensor([[ONE, TWO, 0], [ONE + BOTH, TWO, BOTH]]) / (ONE + TWO + BOTH)


def gauss(edges, order):
    points, weights = np.polynomial.legendre.leggauss(order)
    widths = np.diff(edges)[:, None]
    points, weights = edges[:-1, None] + widths * (points + 1) / 2, widths * weights
    return torch.tensor(points.ravel()), torch.tensor(weights.ravel() / weights.sum())


def model_with(case, grid=GRID):
    y, noise, arguments = wave(grid, grid.points), 0.0, {}
    if case == "failed":
        y[[0, 11]], arguments = math.nan, {"missing": "ignore"}
    if case == "noisy":
        arguments = {"likelihood": gpytorch.likelihoods.GaussianLikelihood().double()}
        noise = arguments["likelihood"].noise.item()
    model = shortened((own_model if case == "own" else SparseGridGP)(grid, y, **arguments))
    model = model.double().eval().requires_grad_(False)
    model.mean_module.constant, model.covar_module.outputscale = 0.4, 2.0
    return model, noise


@pytest.mark.parametrize("case", ["plain", "own", "failed", "noisy"])
@pytest.mark.parametrize(("axis", "values"), [(0, [1.0, 1.37, 1.5]), (1, [-3.0, 4.4])])
def test_main_effects_match_dense_quadrature(case, axis, values):
    model, noise = model_with(case)
    others, weights = gauss(np.linspace(*GRID.bounds[:, 1 - axis].tolist(), 17), 8)
    effect = analysis.main_effect(model, axis, values)
    for value, mean, variance in zip(values, *effect, strict=True):
        x = torch.stack([torch.full_like(others, value), others], 1).roll(axis, 1)
        means, covariance, _ = dense_twin(model, x, noise)
        close(mean, weights @ means, atol=1e-9)
        close(variance, weights @ covariance @ weights, rtol=1e-6)


def test_main_effects_follow_the_shapes_of_values_and_outputs():
    model = SparseGridGP(GRID, torch.stack([Y, 2 * Y], 1))
    values = np.linspace(1, 2, 6).reshape(3, 2)
    mean, variance = analysis.main_effect(model, "x0", values)
    single = analysis.main_effect(SparseGridGP(GRID, Y), -2, values)
    close(mean, torch.stack([single.mean, 2 * single.mean], -1), atol=1e-12)
    close(variance, torch.stack([single.variance] * 2, -1), rtol=1e-12)
    assert analysis.main_effect(model, 1, 0.5).mean.shape == (2,)
    assert analysis.main_effect(model, 1, []).variance.shape == (0, 2)
    for axis in (2, "gap", 0.5):
        with pytest.raises(ValueError, match="one of x0, x1"):
            analysis.main_effect(model, axis, values)
    with pytest.raises(ValueError, match="finite"):
        analysis.main_effect(model, 0, [math.nan])


def test_the_main_effect_of_a_single_long_axis_is_the_posterior():
    grid, x = SparseGrid(1, 9), torch.rand(20, dtype=torch.float64) - 0.5
    model = SparseGridGP(grid, wave(grid, grid.points)).eval().requires_grad_(False)
    mean, variance = analysis.main_effect(model, 0, x)
    close(mean, model(x).mean, atol=1e-12)
    close(variance, model(x).variance, rtol=1e-9)


@pytest.mark.parametrize("case", ["plain", "failed", "noisy"])
def test_second_order_indices_match_quadrature(case):
    # Some pairs share blocks and some do not, and the last axis has a single node.
    levels = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (2, 0, 0), (1, 1, 0), (2, 1, 0)]
    grid = SparseGrid.from_levels([(*level, 0) for level in levels], rule="pairs")
    model, _ = model_with(case, grid)
    rules = [
        gauss(np.union1d(column, [-0.5, 0.5]), 4 + 2 * (j > 0))
        for j, column in enumerate(grid.points.T)
    ]
    points, weights = zip(*rules)
    values = model(torch.cartesian_prod(*points)).mean.view([len(axis) for axis in points])

    def variance_given(*kept):
        def averaged(values, axes):
            for axis in axes:
                shape = [-1 if j == axis else 1 for j in range(4)]
                values = (values * weights[axis].view(shape)).sum(axis, keepdim=True)
            return values

        given = averaged(values, {0, 1, 2, 3} - {*kept})
        return float(averaged((given - averaged(given, kept)).square(), kept))

    expected = torch.zeros(4, 4, dtype=torch.float64)
    for j, k in itertools.permutations(range(4), 2):
        expected[j, k] = variance_given(j, k) - variance_given(j) - variance_given(k)
    close(analysis.second_order_indices(model), expected / variance_given(0, 1, 2, 3), rtol=1e-4)


def test_ishigami():
    grid = SparseGrid(3, 16, rule="leja", **ISHIGAMI.box)
    y = ISHIGAMI.function(grid.points)
    model = SparseGridGP(grid, torch.stack([y, torch.ones_like(y)], 1), nu=4.5)
    model.covar_module.base_kernel.lengthscale = [6, 3, 12]
    model.mean_module.constant = torch.tensor([0.0, 1])
    pair = BOTH / (ONE + TWO + BOTH)
    expected = [[[0, 0, pair], [0, 0, 0], [pair, 0, 0]], [[0] * 3] * 3]
    close(analysis.second_order_indices(model), expected, atol=1e-4)
    x = torch.linspace(-3, 3, 9, dtype=torch.float64)
    close(analysis.main_effect(model, 1, x).mean[:, 0], 7 * x.sin() ** 2, atol=1e-2)


def test_intervals_hold_ishigamis_indices_and_shrink():
    grids, widths = [SparseGrid(3, level, **ISHIGAMI.box) for level in (4, 5, 6)], []
    pilot = SparseGridGP(grids[0], ISHIGAMI.function(grids[0].points))
    fit(pilot)
    for grid in grids:
        model = pilot.with_data(grid, ISHIGAMI.function(grid.points))
        low, high = map(torch.stack, analysis.sobol_intervals(model))
        for indices in (ISHIGAMI_INDICES, torch.stack(analysis.sobol_indices(model))):
            assert ((low <= indices) & (indices <= high)).all()
        widths.append((high - low).max())
    assert widths[0] > 2 * widths[1] > 4 * widths[2] > 0


@pytest.mark.parametrize(("level", "least", "most"), [(0.95, 0.92, 0.99), (0.5, 0.45, 0.65)])
def test_intervals_cover_draws_from_the_prior_as_often_as_they_claim(level, least, most):
    lengthscales = [0.7, 1, 2]
    fine, coarse = (design_for(lengthscales, max_points=n, rule="leja") for n in (900, 40))
    kernel = SparseGridKernel(fine).requires_grad_(False)
    kernel.lengthscale = lengthscales
    truth = SparseGridGP(fine, kernel(fine.points).zero_mean_mvn_samples(100).T)
    truth.covar_module.base_kernel.lengthscale = lengthscales
    model = truth.with_data(coarse, truth.train_targets[: len(coarse)])
    low, high = map(torch.stack, analysis.sobol_intervals(model, level))
    indices = torch.stack(analysis.sobol_indices(truth))
    assert least < ((low <= indices) & (indices <= high)).double().mean() < most


def test_intervals_are_repeatable_and_widened_by_failed_runs():
    state, width = torch.get_rng_state(), {}
    for case in ("plain", "failed"):
        model = SparseGridGP(GRID, model_with(case)[0].train_targets, missing="ignore")
        low, high = analysis.sobol_intervals(model)
        assert isinstance(low, analysis.SobolIndices) and low.total.shape == (2,)
        with torch.inference_mode():
            assert analysis.sobol_intervals(model)[1].total.equal(high.total)
        width[case] = (high.total - low.total).sum()
    assert width["failed"] > width["plain"] and state.equal(torch.get_rng_state())
    for level in (0, 95, math.nan, [0.5, 0.9]):
        with pytest.raises(ValueError, match="between 0 and 1"):
            analysis.sobol_intervals(model, level)


@pytest.mark.parametrize("own_failures", [False, True])
def test_outputs_share_the_work_on_draws_and_keep_their_own_intervals(own_failures, monkeypatch):
    grid = SparseGrid(3, 2)
    y = torch.stack([10**k * (grid.points @ torch.randn(3).double()).cos() for k in range(4)], 1)
    y[torch.arange(4) * own_failures, torch.arange(4)] = torch.nan
    alone = [analysis.sobol_intervals(SparseGridGP(grid, one, missing="ignore")) for one in y.T]
    perturbed, enlarge, calls = posterior.perturbed_variance_parts, posterior.enlarge, []

    def checked(index_set, moments, means, deviations):
        calls.append("sweep")
        found = perturbed(index_set, moments, means, deviations)
        paths = means[:, :, None, None] + torch.stack([deviations, -deviations], 1)[:, None]
        expected = torch.vstack(variance_parts(index_set, moments, paths.flatten(1)))
        close(found.flatten(1) / expected[-1], expected / expected[-1], atol=1e-10)
        return found

    monkeypatch.setattr(posterior, "perturbed_variance_parts", checked)
    monkeypatch.setattr(posterior, "enlarge", lambda *a: calls.append("enlarge") or enlarge(*a))
    together = analysis.sobol_intervals(SparseGridGP(grid, y, missing="ignore"))
    assert calls == ["enlarge", *["sweep"] * (4 if own_failures else 1)]
    # Outputs with solvers of their own get different draws, and so agree only to sampling error.
    for output, ends in enumerate(alone):
        for end, expected in zip(together, ends):
            close(end.total[output], expected.total, atol=0.1 if own_failures else 1e-10)
