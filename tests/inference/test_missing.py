"""Many failed runs. A few are tested through the models."""

import pytest
import torch
from helpers import close, hyperparameters, random_points
from oracle import PreciseGP

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel
from gpsparse.inference import missing


@pytest.mark.parametrize(
    ("lengthscale", "factorisations"), [([1, 1, 1], 1), ([0.5, 2**4, 2**14], 2)]
)
def test_a_failed_corner_is_pivoted_only_if_it_needs_to_be(
    lengthscale, factorisations, monkeypatch
):
    calls, qr = [], torch.linalg.qr
    monkeypatch.setattr(missing, "_MANY", 1)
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
    close(model(x).mean, mean, atol=1e-9)
    close(model(x).variance, covariance.diag(), rtol=1e-6)
    assert sum(shape[1:] == (failed.sum(),) for shape in calls) == factorisations
