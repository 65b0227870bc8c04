"""A fitted `LearnedGP`, and `LearnedMean` in other models."""

import copy
import os
import pickle
import subprocess
import sys

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import gpsparse
from gpsparse import LearnedGP, LearnedMean, SparseGrid, SparseGridGP, Surrogate, fit_runs

X = np.random.default_rng(0).random((120, 3))
NEW = np.random.default_rng(1).random((500, 3))


def simulate(x):
    """An oblique kink; a negative output that spans decades; and nearly the first, reversed."""
    kink = abs(x[:, 0] - x[:, 1] + 0.2 * x[:, 2])
    return np.stack([kink, -np.exp(9 * x[:, 0] * x[:, 1] + x[:, 2]), x[:, 2] / 9 - 2 * kink], 1)


@pytest.fixture(scope="module")
def several():
    return fit_runs(X, simulate(X), outputs=["kink", "steep", "mirror"])


@pytest.fixture(scope="module")
def single():
    return fit_runs(X[:60], np.exp(np.sin(4 * X[:60, 0]) + 3 * X[:60, 1] * X[:60, 2]))


def test_errors_are_small_honest_and_covered(several):
    assert isinstance(several, gpytorch.models.ExactGP) and isinstance(several, Surrogate)
    prediction, truth = several.predict(NEW), torch.tensor(simulate(NEW))
    errors = (prediction.mean - truth).square().mean(0).sqrt()
    assert (errors < 0.03 * truth.std(0)).all()
    assert (several.errors / errors).log().abs().max() < np.log(3)
    low, high = prediction.quantile([0.025, 0.975])
    assert ((low < truth) & (truth < high)).double().mean(0).min() > 0.9
    assert (high[:, 1] < 0).all() and "log scale" in repr(several).splitlines()[2]
    assert several.history.noise == [0, 0, 0]


def test_the_mean_is_that_of_gpytorchs_exact_gp(single):
    (process,), features = single.fit.processes, single.fit.features
    x, y = single.runs

    class Dense(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(process.prior_mean(x), kernel(x))

    kernels = gpytorch.kernels
    kernel = (kernels.RBFKernel if process.kernel.smooth else kernels.MaternKernel)(ard_num_dims=3)
    kernel.double().lengthscale = torch.tensor(1 / process.kernel.rates)
    noise = torch.full((60,), process.kernel.nugget, dtype=torch.float64)
    with gpytorch.settings.min_fixed_noise(double_value=0):
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
    dense = Dense(features(x), torch.tensor(process.scale.forward(y.numpy())), likelihood).eval()
    expected = process.scale.back(dense(features.read(NEW)).mean)
    assert_close(single(NEW).mean, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", ["single", "several"])
def test_every_route_gives_the_same_posterior(name, request):
    model, x = request.getfixturevalue(name), torch.tensor(NEW[:6] * 1.5, requires_grad=True)
    predictor, prediction, normal = model.predictor(), model.predict(x), model(x)
    assert_close(normal.mean, prediction.mean)
    assert_close(normal.variance, prediction.variance)
    assert_close(normal.covariance_matrix.diagonal(), prediction.variance.flatten())
    assert torch.linalg.eigvalsh(normal.covariance_matrix).min() > 0
    assert_close(model(x.view(2, 3, 3)).mean.flatten(0, 1), prediction.mean)
    points = x.detach().numpy()
    np.testing.assert_allclose(predictor(points), prediction.mean.detach(), rtol=1e-7)
    np.testing.assert_allclose(predictor.variance(points), prediction.variance.detach(), rtol=1e-4)
    jacobian = torch.autograd.functional.jacobian(lambda x: model.predict(x).mean, x[:1])
    np.testing.assert_allclose(predictor.gradient(points[0]), jacobian[0, ..., 0, :], rtol=1e-6)
    assert np.shape(predictor(points[0])) == prediction.mean.shape[1:]
    with pytest.raises(ValueError, match="finite"):
        predictor([0, np.nan, 0])


def test_chosen_outputs(several):
    every = several.predict(NEW)
    assert_close(several.predict(NEW, outputs="steep").quantile(0.9), every.quantile(0.9)[:, 1])
    assert_close(several.predict(NEW, outputs=[2]).variance, every.variance[:, 2:])


def test_paths_are_functions_with_the_posteriors_covariance(several):
    x = torch.tensor(NEW[:1]) + torch.tensor([[0], [0.01], [0.2]])
    paths, normal = several.sample_paths(4000, seed=0), several(x)
    values = paths(x)
    assert_close(pickle.loads(pickle.dumps(paths))(x[1:2]), values[:, 1:2])
    assert_close(values.std(0), normal.variance.sqrt(), rtol=0.06, atol=0)
    deviations = normal.variance.flatten().sqrt()
    expected = normal.covariance_matrix / deviations / deviations[:, None]
    assert_close(values.flatten(1).T.corrcoef(), expected, rtol=0, atol=0.2)
    assert expected[0, 2] < -0.5 and expected[0, 3] > 0.5


def test_far_points_have_wide_bars(several):
    assert (several.predict([3, 0.5, 0.5]).stddev > several.runs[1].std(0)).all()
    assert several.predict([1e6, 0.5, 0.5]).variance.isfinite().all()


def test_saving_pickling_and_state_dicts(several, single, tmp_path):
    several.save(tmp_path / "model.pt")
    for other in gpsparse.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(several)):
        assert type(other) is LearnedGP and repr(other) == repr(several)
        assert other.history == several.history
        assert torch.equal(other.predict(NEW).quantile(0.9), several.predict(NEW).quantile(0.9))
        assert torch.equal(other.cross_validation()[0], several.cross_validation()[0])
    other = fit_runs(X[:8], X[:8, 0])
    other.load_state_dict(single.state_dict())
    assert torch.equal(other.float()(NEW).variance, single(NEW).variance)
    assert pickle.loads(pickle.dumps(single.predictor()))(NEW[0]) == single.predictor()(NEW[0])


def test_train_mode_gives_the_prior(single):
    model = copy.deepcopy(single).train()
    with pytest.warns(gpytorch.utils.warnings.GPInputWarning, match="prior"):
        prior = model(NEW[:5])
    assert_close(prior.mean, single.mean_module(torch.tensor(NEW[:5])))
    assert (prior.covariance_matrix.diagonal() > single(NEW[:5]).variance).all()


def test_distributions_and_categories():
    inputs = {"load": stats.lognorm(0.5), "metal": gpsparse.Categorical(["al", "steel", "tin"])}
    x = gpsparse.Inputs(inputs).from_uniform(torch.tensor(X[:40, :2])).numpy()
    model = fit_runs(x, np.log(x[:, 0]) * np.array([1, 3, 2])[x[:, 1].astype(int)], inputs)
    mean = model.predict({"metal": ["steel"], "load": [1.5]}).mean
    assert mean.item() == pytest.approx(3 * np.log(1.5), rel=0.02)
    assert model.predictor().gradient([1.5, 1]) == pytest.approx([2, 0], abs=0.1)


def test_a_learned_mean_helps_a_sparse_grid_and_is_saved_with_it(tmp_path):
    grid = SparseGrid(3, 4, lower=0, upper=1)
    y = simulate(grid.points.numpy())[:, ::2]
    model = SparseGridGP(grid, y, mean_module=LearnedMean(grid.points, y)).eval()
    errors = [
        np.linalg.norm(each.predict(NEW).mean.numpy() - simulate(NEW)[:, ::2])
        for each in (model, SparseGridGP(grid, y))
    ]
    assert errors[0] < errors[1] / 2
    assert_close(model(torch.tensor(NEW).view(5, 100, 3)).mean.flatten(0, 1), model(NEW).mean)
    model.save(tmp_path / "model.pt")
    assert torch.equal(gpsparse.load(tmp_path / "model.pt")(NEW).mean, model(NEW).mean)


def test_a_batch_of_learned_means_in_float32():
    x = torch.tensor(X[:40]).float().view(2, 20, 3)
    y = x.sum(-1) * torch.tensor([[1], [-1]])
    mean = LearnedMean(x, y)
    assert_close(mean(x), y, rtol=0, atol=0.02)
    assert_close(mean(x[0].expand(4, 1, 20, 3))[3, 1], -y[0], rtol=0, atol=0.05)


def test_botorch_optimises_its_acquisition_functions(single, tmp_path):
    single.save(tmp_path / "model.pt")
    code = """
import sys, torch, gpsparse
model = gpsparse.load("model.pt")
assert "botorch" not in sys.modules
from botorch import acquisition as a
from botorch.optim import optimize_acqf
torch.manual_seed(0)
x, y = model.runs
for function, q in [
    (a.LogExpectedImprovement(model, y.max()), 1),
    (a.UpperConfidenceBound(model, 1.0), 1),
    (a.qLogExpectedImprovement(model, y.max()), 2),
    (a.qLogNoisyExpectedImprovement(model, x), 1),
]:
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=x.dtype)
    best = optimize_acqf(function, bounds, q, 2, 32, {"maxiter": 15})[0]
    assert (torch.sin(4 * best[:, 0]) + 3 * best[:, 1] * best[:, 2]).exp().max() > 50, function
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
