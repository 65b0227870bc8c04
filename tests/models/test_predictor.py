"""`model.predictor()` equals its model, and stays so."""

import math
import pickle
from unittest.mock import Mock

import gpytorch
import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import random_points, shortened, wave
from numpy.testing import assert_allclose, assert_array_equal
from oracle import PreciseGP

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel
from gpsparse.models import predictor as predictor_module

GRID = SparseGrid(3, 3, lower=[-3, 100, 0.05], upper=[5, 5e4, 0.15])
Y = wave(GRID, GRID.points)
SEVERAL = torch.stack([Y, 3 * Y.cos(), Y.square()], 1)


class SquareMean(gpytorch.means.Mean):
    def forward(self, x):
        return x[..., 0].square()


def failed(y, *index):
    y = y.clone()
    y[index] = math.nan
    return SparseGridGP(GRID, y, missing="ignore")


def noisy():
    return SparseGridGP(GRID, Y, likelihood=gpytorch.likelihoods.GaussianLikelihood())


def extra(model):
    x = random_points(GRID, 4)
    return model.eval().get_fantasy_model(x, model(x).mean.detach() + 0.01)


def own_lengthscales():
    kernel = SparseGridKernel(GRID, batch_shape=torch.Size([3]))
    kernel.lengthscale = kernel.lengthscale * (0.5 + torch.rand(3, 1, 3))
    scaled = gpytorch.kernels.ScaleKernel(kernel, batch_shape=torch.Size([3]))
    return SparseGridGP(GRID, SEVERAL, covar_module=scaled)


MODELS = {
    "plain": lambda: SparseGridGP(GRID, Y, nu=[0.5, 2.5, 4.5]),
    "several outputs": lambda: SparseGridGP(GRID, SEVERAL),
    "own lengthscales": own_lengthscales,
    "failed runs": lambda: failed(Y, [0, 7, 40]),
    "failed runs in one output": lambda: failed(SEVERAL, [3, 50], 1),
    "extra points": lambda: extra(SparseGridGP(GRID, Y)),
    "extra points and failed runs": lambda: extra(failed(SEVERAL, [3, 50])),
    "noise": noisy,
    "noise and extra points": lambda: extra(noisy()),
    "other smoothness": lambda: shortened(SparseGridGP(GRID, Y, nu=[2.2, 1.5, 1.5])),
    "zero mean": lambda: SparseGridGP(GRID, Y, mean_module=gpytorch.means.ZeroMean()),
    "linear mean": lambda: SparseGridGP(GRID, Y, mean_module=gpytorch.means.LinearMean(3)),
    "own mean": lambda: SparseGridGP(GRID, Y, mean_module=SquareMean()),
}


@pytest.fixture(params=MODELS)
def model(request):
    model = MODELS[request.param]().eval()
    with torch.no_grad():
        model.covar_module.raw_outputscale += torch.rand_like(model.covar_module.raw_outputscale)
        for parameter in model.mean_module.parameters():
            parameter.copy_(1e-4 * torch.randn_like(parameter))
    return model


def test_equals_the_model(model):
    x = torch.cat([random_points(GRID, 40, margin=0.1), GRID.points[:3]]).requires_grad_()
    posterior, predictor = model(x), pickle.loads(pickle.dumps(model.predictor()))
    # With a graph, the gradient comes from torch and not from the compiled code.
    totals = posterior.mean.sum(0).view(-1)
    rows = [torch.autograd.grad(total, x, create_graph=True)[0] for total in totals]
    gradient = torch.stack(rows, 1).view(*posterior.mean.shape, 3).detach().numpy()
    mean, variance, x = (part.detach().numpy() for part in (posterior.mean, posterior.variance, x))
    for rows in (slice(None), 5, slice(1), slice(0)):
        assert_allclose(predictor(x[rows]), mean[rows], atol=1e-10, rtol=0, strict=True)
        assert_allclose(predictor.variance(x[rows]), variance[rows], rtol=1e-6, strict=True)
        assert_allclose(predictor.gradient(x[rows]), gradient[rows], 1e-9, 1e-11, strict=True)


def test_is_frozen_and_leaves_the_model_alone(model):
    x = random_points(GRID, 5)
    posterior, predictor = model(x), model.train().predictor()
    mean, variance = posterior.mean.detach(), posterior.variance.detach()
    assert model.training and all(parameter.requires_grad for parameter in model.parameters())
    with torch.no_grad():
        for tensor in (*model.parameters(), model.train_targets):
            tensor += 1
    assert_allclose(predictor(x.numpy()), mean, atol=1e-10)
    assert_allclose(predictor.variance(x.numpy()), variance, rtol=1e-6)


def test_goes_straight_into_scipy():
    grid = SparseGrid(2, 5)
    predictor = SparseGridGP(grid, (grid.points - 0.2).square().sum(1)).predictor()
    result = scipy.optimize.minimize(predictor, np.zeros(2), jac=predictor.gradient)
    assert_allclose(result.x, 0.2, atol=1e-4)
    assert isinstance(predictor([0, 0]), float)


def test_takes_any_array_of_real_numbers():
    predictor = SparseGridGP(GRID, Y).predictor()
    x = np.array([[1.0, 200, 0], [2, 3000, 0], [-1, 400, 1]])
    expected, frozen = predictor(x), x.copy()
    frozen.flags.writeable = False
    strided = np.repeat(x, 2, axis=1)[:, ::2]
    for same in (x.tolist(), x.astype(int), x.astype("f4"), x.astype(">f8"), frozen, strided):
        assert_array_equal(predictor(same), expected)
    assert_array_equal(predictor(np.asfortranarray(x)), expected)
    assert_array_equal(predictor(torch.from_numpy(x).requires_grad_()), expected)


@pytest.mark.parametrize("method", ["__call__", "variance", "gradient"])
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (0.5, r"shape \(3,\) or \(n, 3\); got \(\)"),
        (np.zeros(6), r"got \(6,\)"),
        (np.zeros((3, 2)), r"got \(3, 2\)"),
        (np.zeros((2, 2, 3)), r"got \(2, 2, 3\)"),
        ([0, math.nan, 0], r"finite values; got nan at index \[1\]"),
        ([[0, 0, 0], [0, 0, -math.inf]], r"finite values; got -inf at index \[1, 2\]"),
        (np.zeros(3, dtype=complex), "real numbers"),
        (["a", "b", "c"], "real numbers"),
        ([[0, 0, 0], [0]], "rectangular"),
    ],
)
def test_refuses_bad_points(method, x, message):
    with pytest.raises(ValueError, match=message):
        getattr(SparseGridGP(GRID, Y).predictor(), method)(x)


def test_refuses_a_batch_of_models():
    batch = SparseGridGP(GRID, Y).eval().get_fantasy_model(random_points(GRID, 2, 1), Y[:2, None])
    with pytest.raises(ValueError, match=r"one model; got a batch of shape \(2,\)"):
        batch.predictor()


def forbid_torch(monkeypatch):
    monkeypatch.setattr(predictor_module, "_in_torch", Mock(side_effect=AssertionError("torch")))


@pytest.mark.parametrize("name", [name for name in MODELS if "extra" in name])
def test_extra_points_need_no_torch(name, monkeypatch):
    p, x = MODELS[name]().predictor(), random_points(GRID, 9).numpy()
    methods = [p, p.gradient] + [p.variance] * ("noise" not in name)
    expected = [method(x) for method in methods]
    forbid_torch(monkeypatch)
    monkeypatch.setattr(predictor_module, "WORKING_NUMBERS", 20)
    for method, values in zip(methods, expected):
        assert_allclose(method(x), values, rtol=1e-9)


@pytest.mark.parametrize(
    ("grid", "nu", "lengthscale", "count"),
    [
        (SparseGrid(3, 2, penalties=(0, 1, 5)), 2.5, [0.3, 0.3, 2.0], 35),
        (SparseGrid(2, 4, rule="leja"), [0.5, 4.5], [0.01, 0.7], 35),
        # The variance is 1e-20 of the prior's, so k(x, x′) less the design's part would be noise.
        (SparseGrid(2, 3), [2.5, 3.5], [2.0**11, 2.0**8], 3),
    ],
)
def test_extra_points_against_high_precision(grid, nu, lengthscale, count, monkeypatch):
    added, x = random_points(grid, count, margin=0.1), random_points(grid, 6, margin=0.2)
    # One point shares a coordinate with an extra point, and another with a node.
    x[0, 1], x[1, 1] = added[0, 1], 0
    runs = torch.cat([grid.points, added])
    y = wave(grid, runs)
    model = SparseGridGP(grid, y[: len(grid)], nu=nu).eval()
    model.covar_module.base_kernel.lengthscale = lengthscale
    p = model.get_fantasy_model(added, y[len(grid) :]).predictor()
    forbid_torch(monkeypatch)
    mean, covariance = PreciseGP(runs, y, nu, lengthscale).predict(x)
    assert_allclose(p(x.numpy()), mean, rtol=0, atol=1e-9)
    assert_allclose(p.variance(x.numpy()), covariance.diagonal(), rtol=1e-6)
