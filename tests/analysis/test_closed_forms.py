import itertools
import math

import gpytorch
import numpy as np
import pytest
import torch
from helpers import BOTH_DOORS, close, hyperparameters, random_points, shortened, wave
from oracle import dense_kernel
from simulators import ISHIGAMI

from gpsparse import SparseGrid, SparseGridGP, analysis, fit

GRID = SparseGrid(2, 3, lower=[1, -2], upper=[2, 6])
Y = wave(GRID, GRID.points)


def tensor_quadrature(grid, cells, order=6):
    """Gauss points (n, n, 2) on cells that end at the nodes, and their one-axis weights."""
    points, weights = np.polynomial.legendre.leggauss(order)
    unit = torch.tensor(((np.arange(cells)[:, None] + (points + 1) / 2) / cells).ravel())
    square = torch.stack(torch.meshgrid(unit, unit, indexing="ij"), -1)
    lower, upper = grid.bounds
    return lower + (upper - lower) * square, torch.tensor(np.tile(weights, cells) / (2 * cells))


def variants():
    failed = Y.clone()
    failed[[0, 11]] = math.nan
    yield SparseGridGP(GRID, Y, nu=[1.5, 2.5]), 0.0
    yield SparseGridGP(GRID, failed, missing="ignore"), 0.0
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    yield SparseGridGP(GRID, Y, likelihood=likelihood), likelihood.noise.item()


@pytest.mark.parametrize(("model", "noise"), list(variants()))
def test_moments_match_quadrature(model, noise):
    model = shortened(model).eval()
    model.mean_module.constant, model.covar_module.outputscale = 0.4, 2.0
    x, weights = tensor_quadrature(GRID, 16)
    with torch.no_grad():
        values = model(x).mean
    mean, result = weights @ values @ weights, analysis.integral(model)
    close(result.mean, mean, rtol=1e-10)

    nu, lengthscale, scale = hyperparameters(model)
    seen, line = GRID.points[~model.train_targets.isnan()], x.diagonal().T
    fine = np.polynomial.legendre.leggauss(40)
    lags, cross, prior = torch.tensor(fine[0][:, None] + 1) / 2, scale, scale
    for j, width in enumerate(GRID.bounds[1] - GRID.bounds[0]):
        cross = cross * (
            dense_kernel(seen[:, [j]], line[:, [j]], nu[j], lengthscale[:, [j]]) @ weights
        )
        profile = dense_kernel(lags * width, 0 * lags[:1], nu[j], lengthscale[:, [j]])
        prior = prior * torch.tensor(fine[1]) @ (profile * (1 - lags))[:, 0]
    gram = scale * dense_kernel(seen, seen, nu, lengthscale) + noise * torch.eye(len(seen)).double()
    close(result.variance, prior - cross @ torch.linalg.solve(gram, cross), rtol=1e-8)

    centred, indices = values - mean, analysis.sobol_indices(model)
    variance = weights @ centred.square() @ weights
    first = torch.stack([weights @ (centred @ weights) ** 2, weights @ (weights @ centred) ** 2])
    close(indices.first_order, first / variance, atol=1e-10)
    close(indices.total, 1 - first.flip(0) / variance, atol=1e-10)


@pytest.mark.parametrize("nu", [0.5, 2.5, 1.2])
def test_integral_on_a_long_axis(nu):
    grid = SparseGrid(2, 4 if nu == 1.2 else 9, weights=(1, 20), lower=0, upper=2)
    model = SparseGridGP(grid, grid.points[:, 0].sin(), nu=[nu, 2.5]).eval()
    model.covar_module.base_kernel.lengthscale = [1, 1e6]
    result = analysis.integral(model)
    assert abs(result.mean - (1 - math.cos(2)) / 2) < min(3 * result.variance.sqrt() + 1e-9, 1e-3)


def test_ishigami():
    grid = SparseGrid(3, 7, **ISHIGAMI.box)
    y = ISHIGAMI.function(grid.points)
    model = SparseGridGP(grid, torch.stack([y, 5 - 2 * y], 1))
    fit(model)
    one, two, both = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    indices, variance = analysis.sobol_indices(model), one + two + both
    close(indices.first_order * variance, [[one, two, 0]] * 2, atol=1e-3 * variance)
    close(indices.total * variance, [[one + both, two, both]] * 2, atol=1e-3 * variance)
    close(analysis.integral(model).mean, [3.5, -2], atol=1e-3)


def extended(door):
    model, extra = shortened(door(GRID, Y)).eval(), random_points(GRID, 3)
    model(extra)
    return model.get_fantasy_model(extra, wave(GRID, extra))


@pytest.mark.parametrize(
    ("model", "noise"), [*variants(), *((extended(door), 0.0) for door in BOTH_DOORS)]
)
def test_leave_one_out(model, noise):
    nu, lengthscale, scale = hyperparameters(shortened(model))
    seen = ~model.train_targets.isnan()
    x, y = model.train_inputs[0][seen], model.train_targets[seen]
    precision = (
        scale * dense_kernel(x, x, nu, lengthscale) + noise * torch.eye(len(x)).double()
    ).inverse()
    residuals, variances = analysis.leave_one_out(model)
    close(residuals[seen], precision @ y / precision.diag(), atol=1e-9)
    close(variances[seen], 1 / precision.diag(), rtol=1e-8)
    assert residuals[~seen].isnan().all()


def test_what_has_no_closed_form_is_sampled():
    with pytest.warns(analysis.SamplingWarning, match="3 extra points"):
        analysis.integral(extended(SparseGridGP))
    with pytest.warns(analysis.SamplingWarning, match="prior mean is not constant"):
        analysis.sobol_indices(SparseGridGP(GRID, Y, mean_module=gpytorch.means.LinearMean(2)))


def test_error_bound_is_the_sum_over_excluded_indices():
    grid, nu = SparseGrid(2, 6, weights=(2, 1), penalties=(1, 2)), (2.5, 1.5)
    inside = set(map(tuple, grid.levels.tolist()))
    total = sum(
        math.prod(3 * 2 ** (-(v - 0.5) * (m + p)) if m else 1 for m, v, p in zip(index, nu, (1, 2)))
        for index in itertools.product(range(70), repeat=2)
        if index not in inside
    )
    factor = math.prod(math.gamma(v) / math.gamma(0.5) / math.gamma(v + 0.5) for v in nu) ** 0.5
    assert analysis.error_bound(grid, nu, constants=3) == pytest.approx(factor * total, rel=1e-12)
