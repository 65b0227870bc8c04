"""Many failed runs. A few are tested through the models."""

import pytest
import torch
from helpers import close, hyperparameters, random_points
from oracle import PreciseGP

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel
from gpsparse.core.cholesky import GridFactor
from gpsparse.inference import qr, solver


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(solver, "_MANY_MISSING", 1)
    monkeypatch.setattr(qr, "_FRONT_COST", 0)
    monkeypatch.setattr(qr, "_ENTRY_COST", 0)


def counted(monkeypatch, module, name):
    """The shapes of the matrices that a function is given from now on."""
    shapes, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda a, **k: shapes.append(a.shape) or function(a, **k))
    return shapes


def failed_corner(lengthscale, monkeypatch, side=1):
    """The posterior, the oracle's mean and variance, and how many dense QRs it took."""
    calls, grid = counted(monkeypatch, torch.linalg, "qr"), SparseGrid(3, 6, rule="leja")
    failed, x = side * grid.points[:, :2].sum(1) > 0.2, random_points(grid, 5)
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
def test_one_dense_factorisation_serves_a_failed_corner(lengthscale, monkeypatch):
    monkeypatch.setattr(solver, "can_read", lambda _: False)
    posterior, mean, variance, factorisations = failed_corner(lengthscale, monkeypatch)
    close(posterior.mean, mean, atol=1e-10)
    close(posterior.variance, variance, rtol=1e-10)
    assert factorisations == 1


def test_pivoting_keeps_the_variance_at_extreme_lengthscales(monkeypatch):
    monkeypatch.setattr(solver, "can_read", lambda _: False)
    # The rounding of y is here far above the finest surpluses, which costs the mean some digits.
    posterior, _, variance, factorisations = failed_corner([0.5, 2**4, 2**14], monkeypatch)
    close(posterior.variance, variance, rtol=1e-7)
    assert factorisations == 2


@pytest.mark.parametrize(("longest", "side"), [(1, 1), (2**8, -1), (2**14, 1)])
def test_the_sparse_factorisation_keeps_its_digits(longest, side, monkeypatch):
    fronts = counted(monkeypatch, torch, "geqrf")
    posterior, mean, variance, dense = failed_corner([0.5, 2**4, longest], monkeypatch, side)
    close(posterior.variance, variance, rtol=1e-10)
    if longest < 2**14:
        close(posterior.mean, mean, atol=1e-10)
    assert len(fronts) > 3 and not dense


@pytest.mark.parametrize(
    "grid",
    [SparseGrid(4, 7, rule="leja"), SparseGrid(3, 4), SparseGrid(2, 7, weights=[1, 3])],
    ids=["one point a block", "dyadic", "fine levels"],
)
def test_sparse_and_dense_factorisations_give_the_same_solver(grid, monkeypatch):
    factor = GridFactor(grid.layout, [1.5] * grid.dim, torch.full((grid.dim,), 0.3).double())
    fails = (grid.points[:, :2].sum(1) > 0.4) | (torch.rand(len(grid)) < 0.05)
    y, x, rows = torch.randn(len(grid), 2).double(), random_points(grid, 4), fails.nonzero()[:, 0]

    def results():
        each, points = solver.MissingSolver(solver.ExactSolver(factor), rows), x.clone()
        slopes = torch.autograd.grad(each.variance(points.requires_grad_()).sum(), points)
        weights = each.weights(factor.basis(factor.axes.locate(x)))
        predictions = each.mean(y).evaluate(x), each.covariance(x[None], x[None]), *slopes
        return *predictions, *each.innovations(y), each.solve(y), each.precision_diagonal(), weights

    calls = counted(monkeypatch, torch.linalg, "qr")
    sparse = results()
    assert not calls
    monkeypatch.setattr(solver, "can_read", lambda _: False)
    for found, expected in zip(sparse, results()):
        close(found, expected, atol=1e-9 * float(expected.abs().max()))
    assert calls
