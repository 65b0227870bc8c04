"""Noisy observations: by dense Cholesky, by conjugate gradients, and by regression."""

import gpytorch
import pytest
import torch
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    MultitaskGaussianLikelihood,
)
from helpers import (
    BOTH_DOORS,
    close,
    dense_twin,
    hyperparameters,
    log_likelihood,
    own_model,
    random_points,
    shortened,
    wave,
)
from oracle import PreciseGP

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel, _torch, analysis, fit
from gpsparse.inference import iterative as conjugate_gradients
from gpsparse.inference import noisy

under_either_settings = pytest.mark.usefixtures("either_settings")

GRID = SparseGrid(3, 4, upper=2)
Y = wave(GRID, GRID.points)


def gaussian(variance):
    likelihood = GaussianLikelihood(
        noise_constraint=gpytorch.constraints.Positive(torch.exp, torch.log)
    )
    likelihood.double().noise = variance
    return likelihood


@pytest.fixture
def iterative(monkeypatch):
    """Force the iterative path. Gives the list of its runs."""
    runs, solve = [], noisy.conjugate_gradients
    monkeypatch.setattr(noisy, "DENSE_LIMIT", 0)
    monkeypatch.setattr(noisy, "conjugate_gradients", lambda *a: runs.append(a) or solve(*a))
    return runs


@under_either_settings
@pytest.mark.parametrize("build", BOTH_DOORS)
@pytest.mark.parametrize("fast", [True, False])
def test_small_designs_are_exact(build, fast):
    model, x = build(GRID, Y, likelihood=gaussian(1e-3)).double(), random_points(GRID, 6)
    mean, covariance, likelihood = dense_twin(model, x, model.likelihood.noise)
    with (
        gpytorch.settings.fast_computations(fast, fast, fast),
        gpytorch.settings.max_cholesky_size(5),
    ):
        actual, parameters = log_likelihood(model), list(model.parameters())
        close(actual, likelihood, rtol=1e-9)
        for pair in zip(
            *(torch.autograd.grad(value, parameters) for value in (actual, likelihood))
        ):
            close(*pair, rtol=1e-6)
        posterior = model.likelihood(model.eval()(x))
        close(posterior.mean, mean, atol=1e-9)
        close(posterior.variance, covariance.diag() + model.likelihood.noise, rtol=1e-8)


@under_either_settings
@pytest.mark.parametrize("variance", [1e-10, 1e-7, 1e-4, 1e-1])
@pytest.mark.parametrize("fixed", [False, True])
def test_conjugate_gradients_match_high_precision(variance, fixed, iterative, fast_path_only):
    grid = SparseGrid(3, 3)
    noise = variance * (1 + fixed * torch.rand(len(grid), dtype=torch.float64))
    y = wave(grid, grid.points) + noise.sqrt() * torch.randn(len(grid))
    with gpytorch.settings.min_fixed_noise(double_value=0):
        likelihood = FixedNoiseGaussianLikelihood(noise) if fixed else gaussian(variance)
    model, x = SparseGridGP(grid, y, likelihood=likelihood).eval(), random_points(grid, 5)
    model.covar_module.base_kernel.lengthscale = [1, 4, 16]
    x[0] = grid.points[7]
    mean, covariance = PreciseGP(grid.points, y, *hyperparameters(model)[:2], noise=noise).predict(
        x
    )
    close(model(x).mean, mean, atol=1e-8)
    close(model(x).variance, covariance.diag(), rtol=1e-6)
    close(model(x).covariance_matrix, covariance, atol=1e-6 * covariance.max().item())
    assert iterative


@pytest.mark.parametrize(
    ("some", "rest", "served"),
    [(1e-4, 1e-4, True), (1e10, 1e-2, True), (1e-14, 1e-2, False)],
)
def test_many_variances_match_high_precision(some, rest, served, iterative, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "_MAX_RANK_FOR_MANY", 14)
    grid = SparseGrid(3, 3)
    noise = torch.full((len(grid),), rest, dtype=torch.float64)
    noise[::9] = some
    with gpytorch.settings.min_fixed_noise(double_value=0):
        likelihood = FixedNoiseGaussianLikelihood(noise)
    y, x = wave(grid, grid.points), random_points(grid, 37)
    model, checked = SparseGridGP(grid, y, likelihood=likelihood).eval(), [0, 1, 31, 32, 36]
    x[0] = grid.points[7]
    precise = PreciseGP(grid.points, y, *hyperparameters(model)[:2], noise=noise)
    (mean, covariance), posterior = precise.predict(x[checked]), model(x)
    close(posterior.mean[checked], mean, atol=1e-8)
    iterative.clear()
    close(posterior.variance[checked], covariance.diag(), rtol=1e-9)
    assert bool(iterative) != served
    close(model(x[1:2]).variance, covariance[1, 1:2], rtol=1e-8)


@pytest.mark.parametrize("compiled", [False, True])
def test_many_variances_on_a_long_axis_have_gradients_too(compiled, iterative, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "can_read", lambda *_: compiled)
    monkeypatch.setattr(_torch, "_THREAD_COST", 1e3)
    grid = SparseGrid(2, 7, weights=[1, 3])
    model = SparseGridGP(grid, wave(grid, grid.points), likelihood=gaussian(1e-3)).eval()
    x = random_points(grid, 20).requires_grad_()
    expected, posterior = dense_twin(model, x, model.likelihood.noise)[1].diag(), model(x)
    iterative.clear()
    close(variance := posterior.variance, expected, rtol=1e-8)
    assert not iterative
    inputs = [x, model.covar_module.base_kernel.raw_lengthscale]
    for pair in zip(*(torch.autograd.grad(each.sum(), inputs) for each in (variance, expected))):
        close(*pair, atol=1e-5 * pair[1].abs().max().item())


@under_either_settings
def test_gradients_through_conjugate_gradients(iterative):
    model = SparseGridGP(GRID, Y.clone().requires_grad_(), likelihood=gaussian(1e-3)).eval()
    x = random_points(GRID, 3).requires_grad_()
    posterior, (mean, covariance, _) = model(x), dense_twin(model, x, model.likelihood.noise)
    inputs = [x, model.train_targets, *model.parameters()]
    values = (posterior.mean * posterior.variance).sum(), (mean * covariance.diag()).sum()
    for pair in zip(*(torch.autograd.grad(value, inputs) for value in values)):
        close(*pair, atol=1e-5 * pair[1].abs().max().item())


@under_either_settings
@pytest.mark.parametrize(("variance", "error", "slope"), [(1e-8, 2.5, 5.5), (1e-2, 0.4, 3.5)])
def test_the_estimated_likelihood_is_close_and_repeatable(variance, error, slope, iterative):
    model = SparseGridGP(GRID, Y, likelihood=gaussian(variance))
    values = log_likelihood(model), dense_twin(model, GRID.points[:1], model.likelihood.noise)[2]
    close(*values, atol=error)
    for pair in zip(*(torch.autograd.grad(value, list(model.parameters())) for value in values)):
        close(*pair, atol=slope)
    assert log_likelihood(model) == log_likelihood(model)


@under_either_settings
def test_fit_recovers_the_noise_on_the_iterative_path(iterative):
    grid = SparseGrid(3, 5)
    y = wave(grid, grid.points) + 0.03 * torch.randn(len(grid))
    model = SparseGridGP(grid, y, likelihood=GaussianLikelihood())
    assert "(estimated)" in repr(fit(model))
    close(model.likelihood.noise.sqrt(), [0.03], rtol=0.1)


@under_either_settings
def test_failure_to_converge_is_an_error(iterative, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 1)
    with pytest.raises(RuntimeError, match="did not converge"):
        SparseGridGP(GRID, Y, likelihood=gaussian(1e-6)).eval()(random_points(GRID, 2))


@under_either_settings
def test_noise_with_failed_runs_and_extra_points():
    y, x, extra = Y.clone(), random_points(GRID, 4), random_points(GRID, 3)
    y[[0, 30]] = torch.nan
    model = SparseGridGP(GRID, y, likelihood=gaussian(1e-4), missing="ignore").eval()
    model = model.get_fantasy_model(extra, wave(GRID, extra))
    mean, covariance, likelihood = dense_twin(model, x, 1e-4)
    close(model(x).mean, mean, atol=1e-8)
    close(model(x).variance, covariance.diag(), rtol=1e-7)
    close(log_likelihood(model), likelihood, rtol=1e-8)


@under_either_settings
def test_noise_on_several_outputs():
    likelihood = MultitaskGaussianLikelihood(2, has_global_noise=False).double()
    likelihood.task_noises = torch.tensor([1e-3, 1e-2]).double()
    model, x = (
        shortened(SparseGridGP(GRID, torch.stack([Y, -Y], 1), likelihood=likelihood)),
        random_points(GRID, 4),
    )
    twins = [
        dense_twin(shortened(SparseGridGP(GRID, y)), x, v)
        for y, v in zip((Y, -Y), likelihood.task_noises)
    ]
    close(log_likelihood(model), twins[0][2] + twins[1][2], rtol=1e-9)
    close(model.eval()(x).mean[:, 1], twins[1][0], atol=1e-10)
    with pytest.raises(TypeError, match="MultitaskGaussianLikelihood"):
        SparseGridGP(GRID, torch.stack([Y, Y], 1), likelihood=GaussianLikelihood())


@under_either_settings
def test_a_large_sum_of_kernels_is_refused():
    grid = SparseGrid(8, 5)
    kernel = gpytorch.kernels.RBFKernel() + SparseGridKernel(grid)
    model = SparseGridGP(grid, grid.points[:, 0], likelihood=gaussian(0.1), covar_module=kernel)
    with pytest.raises(RuntimeError, match="no structure"):
        log_likelihood(model)


@under_either_settings
def test_a_large_dense_likelihood_is_refused_with_the_remedy():
    grid = SparseGrid(8, 4)
    model = own_model(grid, wave(grid, grid.points), likelihood=GaussianLikelihood())
    with (
        gpytorch.settings.fast_computations(log_prob=False),
        pytest.raises(RuntimeError, match=r"fast_computations\(log_prob=True\)"),
    ):
        log_likelihood(model)


def curvatures(value, inputs):
    """The first three derivatives along one direction that moves every input."""
    for _ in range(3):
        slopes = torch.autograd.grad(value, inputs, create_graph=True, materialize_grads=True)
        value = sum(
            (slope * torch.linspace(1, 2, slope.numel()).view_as(slope)).sum() for slope in slopes
        )
        yield value


@under_either_settings
@pytest.mark.parametrize("route", ["iterative", "dense", "failed runs"])
@pytest.mark.parametrize("of", ["x", "parameters", "all"])
def test_higher_derivatives_of_predictions(route, of, request):
    if route == "iterative":
        request.getfixturevalue(route)
    grid = SparseGrid(2, 3)
    y = wave(grid, grid.points)
    y[5] = torch.nan if route == "failed runs" else y[5]
    model = SparseGridGP(grid, y.requires_grad_(), likelihood=gaussian(1e-2), missing="ignore")
    x = random_points(grid, 3).requires_grad_()
    posterior, (mean, covariance, _) = model.eval()(x), dense_twin(model, x, model.likelihood.noise)
    parameters = list(model.parameters())
    inputs = {"x": [x], "parameters": parameters, "all": [x, *parameters]}[of]
    values = (posterior.mean * posterior.variance).sum(), (mean * covariance.diag()).sum()
    for pair in zip(*(curvatures(value, inputs) for value in values)):
        close(*pair, rtol=1e-5)


@under_either_settings
def test_higher_derivatives_of_the_estimated_likelihood(iterative, monkeypatch):
    grid = SparseGrid(2, 3)
    y = wave(grid, grid.points).requires_grad_()
    # A full set of orthogonal probes makes the estimate of each trace exact.
    probes = len(y) ** 0.5 * torch.eye(len(y)).double()
    monkeypatch.setattr(noisy, "_PROBES", len(y))
    monkeypatch.setattr(conjugate_gradients, "_HIERARCHICAL_MARGIN", -1e9)
    monkeypatch.setattr(conjugate_gradients.Hierarchical, "is_mostly_noise", lambda _: True)
    monkeypatch.setattr(conjugate_gradients.Preconditioned, "_signs", lambda *_: probes)
    model = SparseGridGP(grid, y, likelihood=gaussian(1e-4))
    values = log_likelihood(model), dense_twin(model, grid.points[:1], model.likelihood.noise)[2]
    for pair in zip(*(curvatures(value, [y, *model.parameters()]) for value in values)):
        close(*pair, rtol=1e-3)
    assert iterative


@pytest.fixture
def regression_only(monkeypatch):
    monkeypatch.setattr(noisy, "_FEWEST_POINTS", 0)
    monkeypatch.delattr(noisy, "DenseNoisySolver")
    monkeypatch.delattr(noisy, "conjugate_gradients")


def regression_model(grid, variance, failed=()):
    noise = variance * (1 + torch.rand(len(grid), dtype=torch.float64))
    y = wave(grid, grid.points) + noise.sqrt() * torch.randn(len(grid))
    y[list(failed)] = torch.nan
    with gpytorch.settings.min_fixed_noise(double_value=0):
        likelihood = FixedNoiseGaussianLikelihood(noise)
    model = SparseGridGP(grid, y, likelihood=likelihood, missing="ignore")
    return model.requires_grad_(False), noise


@pytest.mark.usefixtures("regression_only")
@pytest.mark.parametrize("variance", [1e-22, 1e-14, 1e-7, 1e-1])
@pytest.mark.parametrize("failed", [(), (0, 9, 55)])
def test_regression_predictions_match_high_precision(variance, failed):
    grid = SparseGrid(3, 5, rule="leja")
    model, noise = regression_model(grid, variance, failed)
    model.covar_module.base_kernel.lengthscale = [1, 8, 512]
    x, worked = random_points(grid, 5), model.train_targets.isfinite()
    data = grid.points[worked], model.train_targets[worked]
    mean, covariance = PreciseGP(*data, *hyperparameters(model)[:2], noise=noise[worked]).predict(x)
    close(model.eval()(x).mean, mean, atol=1e-9)
    close(model(x).covariance_matrix, covariance, atol=1e-7 * covariance.max().item())


@pytest.mark.usefixtures("regression_only")
@pytest.mark.parametrize("failed", [(), (3, 40)])
def test_regression_matches_dense_algebra_in_any_row_order(failed):
    points = SparseGrid(3, 5, rule="leja").points
    grid = SparseGrid.from_points(
        points[torch.randperm(len(points))], lower=-0.5, upper=0.5, rule="leja"
    )
    model, noise = regression_model(grid, 1e-4, failed)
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
