"""Several threads give the serial results, and leave every global setting as it was."""

import warnings

import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import ScaleKernel
from helpers import (
    BOTH_DOORS,
    close,
    dense_twin,
    global_settings,
    in_threads,
    random_points,
    shortened,
    wave,
)
from own_models import OwnGP

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel, fit

GRID = SparseGrid(3, 3, lower=0, upper=1)
Y = wave(GRID, GRID.points)


def share(model):
    x = random_points(GRID, 12, 5)

    def work(index):
        points = x[index].clone().requires_grad_(index % 3 == 0)
        with torch.set_grad_enabled(index % 3 != 1):
            posterior = model.likelihood(model(points))
            value = posterior.mean + posterior.variance
        if points.requires_grad:
            assert torch.autograd.grad(value.sum(), points)[0].any()
        return value.detach()

    for points, value in zip(x, in_threads(work, len(x))):
        mean, covariance, _ = dense_twin(model, points)
        close(value, mean + covariance.diag(), atol=1e-9)


@pytest.mark.parametrize("active_dims", [None, [0, 1, 2]])
def test_a_shared_model(active_dims, fast_path_only):
    before = global_settings()
    for _ in range(3):
        kernel = ScaleKernel(SparseGridKernel(GRID, active_dims=active_dims))
        share(shortened(SparseGridGP(GRID, Y, covar_module=kernel)).eval())
        assert (kernel.active_dims is None) == (active_dims is None)
    assert global_settings() == before


def test_a_shared_model_of_the_users_own(fast_path_only):
    # `ExactGP.__call__` itself swaps these two, with any kernel. Entering them restores them.
    with settings.lazily_evaluate_kernels(True), settings.cg_tolerance(1):
        share(shortened(OwnGP(GRID, GRID.points, Y)).double().eval())


@pytest.mark.parametrize("door", BOTH_DOORS)
def test_separate_fits(door, fast_path_only):
    def work(index):
        return fit(door(GRID, Y + index * GRID.points[:, 1].square())).exponents

    expected = [work(index) for index in range(4)]
    before, filters = global_settings(), list(warnings.filters)
    close(torch.stack(in_threads(work, 4)), torch.stack(expected))
    assert (global_settings(), warnings.filters) == (before, filters)
