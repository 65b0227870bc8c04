"""Many failed runs. A few are tested through the models."""

import pytest
import torch
from helpers import close, hyperparameters, random_points
from oracle import PreciseGP

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel
from gpsparse.inference import solver


def failed_corner(lengthscale, monkeypatch):
    """The posterior, the oracle's mean and variance, and how many QR factorisations it took."""
    calls, qr = [], torch.linalg.qr
    monkeypatch.setattr(solver, "_MANY_MISSING", 1)
    monkeypatch.setattr(torch.linalg, "qr", lambda a, **k: calls.append(a.shape) or qr(a, **k))
    grid = SparseGrid(3, 6, rule="leja")
    failed, x = grid.points[:, :2].sum(1) > 0.2, random_points(grid, 5)
    kernel = SparseGridKernel(grid)
    kernel.lengthscale = lengthscale
    y = kernel(grid.points).zero_mean_mvn_samples(1)[0].detach().masked_fill(failed, torch.nan)
    model = SparseGridGP(grid, y, missing="ignore").eval()
    model.covar_module.base_kernel.lengthscale = lengthscale
    precise = PreciseGP(grid.points[~failed], y[~failed], *hyperparameters(model)[:2])
    mean, covariance = precise.predict(x)
    posterior = model(x)
    count = sum(shape[1:] == (failed.sum(),) for shape in calls)
    return posterior, mean, covariance.diag(), count


@pytest.mark.parametrize("lengthscale", [[1, 1, 1], [0.5, 2**4, 2**8]])
def test_one_factorisation_serves_a_failed_corner(lengthscale, monkeypatch):
    posterior, mean, variance, factorisations = failed_corner(lengthscale, monkeypatch)
    close(posterior.mean, mean, atol=1e-10)
    close(posterior.variance, variance, rtol=1e-10)
    assert factorisations == 1


def test_pivoting_keeps_the_variance_at_extreme_lengthscales(monkeypatch):
    # The rounding of y is here far above the finest surpluses, which costs the mean some digits.
    posterior, _, variance, factorisations = failed_corner([0.5, 2**4, 2**14], monkeypatch)
    close(posterior.variance, variance, rtol=1e-7)
    assert factorisations == 2
