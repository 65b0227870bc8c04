"""The direct solver for noise on designs of one point a block."""

import gpytorch
import pytest
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from helpers import close, dense_twin, hyperparameters, log_likelihood, random_points, wave
from oracle import PreciseGP

from gpsparse import SparseGrid, SparseGridGP, analysis
from gpsparse.inference import noisy


@pytest.fixture(autouse=True)
def only_this_route(monkeypatch):
    monkeypatch.setattr(noisy, "_FEWEST_POINTS", 0)
    monkeypatch.delattr(noisy, "DenseNoisySolver")
    monkeypatch.delattr(noisy, "conjugate_gradients")


def noisy_model(grid, variance, failed=()):
    noise = variance * (1 + torch.rand(len(grid), dtype=torch.float64))
    y = wave(grid, grid.points) + noise.sqrt() * torch.randn(len(grid))
    y[list(failed)] = torch.nan
    with gpytorch.settings.min_fixed_noise(double_value=0):
        likelihood = FixedNoiseGaussianLikelihood(noise)
    model = SparseGridGP(grid, y, likelihood=likelihood, missing="ignore")
    return model.requires_grad_(False), noise


@pytest.mark.parametrize("variance", [1e-22, 1e-14, 1e-7, 1e-1])
@pytest.mark.parametrize("failed", [(), (0, 9, 55)])
def test_predictions_match_high_precision(variance, failed):
    grid = SparseGrid(3, 5, rule="leja")
    model, noise = noisy_model(grid, variance, failed)
    model.covar_module.base_kernel.lengthscale = [1, 8, 512]
    x, worked = random_points(grid, 5), model.train_targets.isfinite()
    data = grid.points[worked], model.train_targets[worked]
    mean, covariance = PreciseGP(*data, *hyperparameters(model)[:2], noise=noise[worked]).predict(x)
    close(model.eval()(x).mean, mean, atol=1e-9)
    close(model(x).covariance_matrix, covariance, atol=1e-7 * covariance.max().item())


@pytest.mark.parametrize("failed", [(), (3, 40)])
def test_the_rest_matches_dense_algebra_in_any_row_order(failed):
    points = SparseGrid(3, 5, rule="leja").points
    grid = SparseGrid.from_points(
        points[torch.randperm(len(points))], lower=-0.5, upper=0.5, rule="leja"
    )
    model, noise = noisy_model(grid, 1e-4, failed)
    worked = model.train_targets.isfinite()
    gram = model.covar_module(grid.points).to_dense() + noise.diag()
    gram, y = gram[worked][:, worked], model.train_targets[worked]
    normal = torch.distributions.MultivariateNormal(0 * y, gram)
    close(log_likelihood(model), normal.log_prob(y), rtol=1e-9)
    left_out = analysis.leave_one_out(model)
    close(left_out.residuals[worked], gram.inverse() @ y / gram.inverse().diag(), atol=1e-9)

    extra, x = random_points(grid, 3), random_points(grid, 4).requires_grad_()
    model = model.eval().get_fantasy_model(extra, wave(grid, extra), noise=noise[:3])
    mean, covariance, _ = dense_twin(model, x, torch.cat([noise[worked], noise[:3]]))
    values = (model(x).mean * model(x).variance).sum(), (mean * covariance.diag()).sum()
    close(*values, rtol=1e-7)
    close(*(torch.autograd.grad(value, x)[0] for value in values), atol=1e-9)
