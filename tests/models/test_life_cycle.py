"""Copying, saving, loading and changing a model."""

import copy
import io
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from helpers import BOTH_DOORS, close, dense_twin, random_points, shortened, wave

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel, fit, refine

pytestmark = pytest.mark.usefixtures("either_settings")

GRID = SparseGrid(2, 3, lower=[0.1, -7], upper=[0.7, 3.3], rule="pairs")
Y = wave(GRID, GRID.points)
X = GRID.points[3:8] * 0.9 + 0.013


def through_torch_save(model):
    buffer = io.BytesIO()
    torch.save(model, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=False)


def same_posterior(first, second):
    close(first(X).mean, second(X).mean)
    close(first.likelihood(first(X)).variance, second.likelihood(second(X)).variance)


@pytest.mark.parametrize("door", BOTH_DOORS)
@pytest.mark.parametrize("predicted", [False, True])
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, through_torch_save, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies(door, predicted, clone):
    model = shortened(door(GRID, Y)).eval()
    if predicted:
        model(X).variance.sum().backward()
    twin = clone(model)
    same_posterior(twin, model)
    twin.covar_module.base_kernel.lengthscale = 0.2
    close(model(X).mean, dense_twin(model, X)[0], atol=1e-10)


CHANGES = {
    "lengthscale": lambda m: setattr(m.covar_module.base_kernel, "lengthscale", [0.1, 2]),
    "nu": lambda m: setattr(m.covar_module.base_kernel, "nu", 1.5),
    "scale": lambda m: setattr(m.covar_module, "outputscale", 7.0),
    "mean": lambda m: m.mean_module.raw_constant.data.add_(2),
    "targets": lambda m: setattr(m, "train_targets", Y**2),
    "targets in place": lambda m: m.train_targets.mul_(3),
    "set_train_data": lambda m: m.set_train_data(GRID.points.flip(0), Y),
    "kernel's state": lambda m: m.covar_module.base_kernel.load_state_dict(
        SparseGridKernel(GRID, 0.5).state_dict()
    ),
    "double": lambda m: m.double(),
    "float": lambda m: m.float().double(),
}


@pytest.mark.parametrize("door", BOTH_DOORS)
@pytest.mark.parametrize("change", CHANGES)
def test_no_change_leaves_a_stale_cache(door, change):
    model = shortened(door(GRID, Y.clone())).eval()
    assert model(X).variance.isfinite().all()
    CHANGES[change](model)
    mean, covariance, _ = dense_twin(model, X)
    # A cast rounds an own model's inputs, which the oracle then takes at face value.
    tolerance = 1e-5 if change == "float" else 1e-9
    close(model(X).mean, mean, atol=tolerance)
    close(model(X).variance, covariance.diag(), atol=tolerance)


def test_casts_and_edits_of_the_points_leave_the_ready_model_alone():
    model, twin = SparseGridGP(GRID, Y).eval(), SparseGridGP(GRID, Y).eval()
    GRID.points.zero_()
    same_posterior(model.to(torch.float32), twin)


def test_overwriting_x_does_not_change_a_posterior():
    model, x = SparseGridGP(GRID, Y).eval(), X.clone()
    posterior = model(x)
    x.zero_()
    close(posterior.variance, model(X).variance)


@pytest.mark.parametrize("door", BOTH_DOORS)
def test_state_dict(door):
    model, fresh = shortened(door(GRID, Y, nu=[1.5, 3.5])).eval(), door(GRID, Y).eval()
    fresh(X)
    fresh.load_state_dict(model.state_dict())
    same_posterior(fresh, model)


def refined():
    model = SparseGridGP(GRID, Y)
    fit(model, nu=[1.5, 3.5])
    finer = refine(model, 60)
    return model.with_data(finer, wave(GRID, finer.points))


def incomplete():
    y = torch.stack([Y, Y**2], 1)
    y[4, 0] = torch.nan
    extra = random_points(GRID, 2)
    return SparseGridGP(GRID, y, missing="ignore").eval().get_fantasy_model(extra, extra)


def customised():
    kernel = SparseGridKernel(
        GRID,
        lengthscale_prior=gpytorch.priors.LogNormalPrior(0.3, 1.7),
        lengthscale_constraint=gpytorch.constraints.Interval(0.1, 30),
    )
    covariance = ScaleKernel(kernel, outputscale_prior=gpytorch.priors.GammaPrior(2.0, 0.15))
    covariance.raw_outputscale.requires_grad_(False)
    likelihood, mean = gpytorch.likelihoods.GaussianLikelihood(), gpytorch.means.LinearMean(2)
    return SparseGridGP(GRID, Y, covar_module=covariance, likelihood=likelihood, mean_module=mean)


def shuffled():
    order = torch.randperm(len(GRID))
    return SparseGridGP(SparseGrid.from_points(GRID.points[order]), Y[order])


@pytest.mark.parametrize("build", [refined, incomplete, customised, shuffled])
def test_save_and_load(build, tmp_path):
    model = build().eval()
    model.save(tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=True)["version"] == 1
    loaded = SparseGridGP.load(tmp_path / "model.pt")
    same_posterior(loaded, model)
    assert torch.equal(loaded.train_inputs[0], model.train_inputs[0])
    assert [p.requires_grad for p in loaded.parameters()] == [
        p.requires_grad for p in model.parameters()
    ]
    priors = (
        [p.log_prob(get(m)).sum() for _, m, p, get, _ in one.named_priors()]
        for one in (loaded, model)
    )
    assert next(priors) == next(priors)


def test_what_cannot_be_saved_or_loaded_is_refused(tmp_path):
    class OwnMean(gpytorch.means.ZeroMean):
        pass

    path = tmp_path / "model.pt"
    with pytest.raises(TypeError, match=r"got OwnMean\. Use torch\.save"):
        SparseGridGP(GRID, Y, mean_module=OwnMean()).save(path)
    assert not list(tmp_path.iterdir())
    for contents, message in [
        (SparseGridGP(GRID, Y), "weights_only=False"),
        ({"a": 1}, "load_state_dict"),
        ({"format": "gpsparse.SparseGridGP", "version": 99}, "Upgrade"),
    ]:
        torch.save(contents, path)
        with pytest.raises(ValueError, match=message):
            SparseGridGP.load(path)


def test_the_private_hooks_are_where_they_are_expected():
    exact = gpytorch.models.ExactGP
    assert {"self", "inputs", "kwargs"} <= set(
        exact.__call__.__code__.co_varnames + exact.__call__.__code__.co_cellvars
    )
    assert "new_model" in exact.get_fantasy_model.__code__.co_varnames
    assert callable(exact._get_train_prior_distribution)
