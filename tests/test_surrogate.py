"""The interface that analysis, plots and saving use, through each kind of model."""

import gc
import pickle
import sys
import weakref
from pathlib import Path

import gpytorch
import pytest
import torch
from helpers import close, dense_twin, own_model, random_points, shortened, wave
from scipy import stats

import gpsparse
from gpsparse import Inputs, SparseGrid, SparseGridGP, Surrogate, load
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import as_surrogate

GRID = SparseGrid(3, 3, lower=[0, -1, 2], upper=[1, 1, 5])
Y = wave(GRID, GRID.points)


@pytest.mark.parametrize("door", [SparseGridGP, own_model])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_predict_is_the_dense_posterior_with_its_noise(door, noise):
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double() if noise else None
    model = shortened(door(GRID, Y, likelihood=likelihood).double())
    if noise:
        likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    x = random_points(GRID, 5).requires_grad_()
    mean, covariance, _ = dense_twin(model, x, noise)
    deviation = (covariance.diagonal() + noise).sqrt()
    prediction = as_surrogate(model).predict(x)
    close(prediction.mean, mean, atol=1e-10)
    close(prediction.variance, deviation**2, rtol=1e-8)
    upper, expected = prediction.quantile(0.975), mean + stats.norm.ppf(0.975) * deviation
    close(upper, expected, atol=1e-9)
    close(*(torch.autograd.grad(each.sum(), x)[0] for each in (upper, expected)), atol=1e-7)
    assert model.training and isinstance(as_surrogate(model), Surrogate)


def test_a_prediction_of_plain_points_holds_no_graph_and_pickles():
    model = SparseGridGP(GRID, torch.stack([Y, 2 * Y], 1))
    prediction = model.predict(random_points(GRID, 4).numpy())
    assert prediction.mean.numpy().shape == prediction.variance.numpy().shape == (4, 2)
    levels = pickle.loads(pickle.dumps(prediction)).quantile([0.1, 0.5, 0.9])
    close(levels[1], prediction.mean)
    close(levels[2], prediction.quantile(0.9))
    with pytest.raises(ValueError, match="between 0 and 1"):
        prediction.quantile(95)


@pytest.mark.parametrize("outputs", [(), (2,)])
@pytest.mark.parametrize("own_lengthscales", [False, True])
def test_reading_the_default_modules_directly_changes_nothing(outputs, own_lengthscales):
    y = torch.randn(len(GRID), *outputs, dtype=torch.float64)
    y[3] = torch.nan
    kernel = gpsparse.SparseGridKernel(GRID, batch_shape=torch.Size(outputs * own_lengthscales))
    scaled = gpytorch.kernels.ScaleKernel(kernel, batch_shape=torch.Size(outputs))
    model = SparseGridGP(GRID, y, covar_module=scaled, missing="ignore").eval()
    for parameter in model.parameters():
        parameter.data.normal_(std=0.3)
    x = random_points(GRID, 4)
    general = posterior_of(model).mean(x) + model.mean_module(x)
    direct = model(x).mean
    close(direct.T if outputs else direct, general, rtol=1e-13)
    slopes = (torch.autograd.grad(m.sum(), kernel.raw_lengthscale)[0] for m in (direct, general))
    close(*slopes, rtol=1e-10)


def test_a_warm_mean_crosses_the_files_that_the_architecture_page_names():
    model, x, crossed = SparseGridGP(GRID, Y).eval(), random_points(GRID, 5), set()
    package = Path(gpsparse.__file__).parent
    model(x)
    sys.setprofile(lambda frame, *_: crossed.add(Path(frame.f_code.co_filename)))
    try:
        assert model(x).mean.shape == (5,)
    finally:
        sys.setprofile(None)
    crossed = {path.relative_to(package).as_posix() for path in crossed if package in path.parents}
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    tour = page.split("## Following")[1].split("\n\nOther")[0]
    named = {word for word in tour.split("`") if word.endswith(".py")}
    # Compiled code has no Python frames.
    assert crossed | {"compiled/mean.py"} == named and len(named) <= 14


def test_load_gives_the_saved_kind_and_inputs(tmp_path):
    inputs = Inputs({"load": stats.gumbel_r(9, 2), "gap": (0.1, 0.3)})
    grid = SparseGrid(level=2, inputs=inputs)
    model = SparseGridGP(grid, grid.points.prod(1))
    model.save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    assert type(loaded).__name__ == model.state()["kind"] == "SparseGridGP"
    assert loaded.inputs.state() == inputs.state() and loaded.inputs.names == ("load", "gap")
    close(loaded.predict([10, 0.2]).mean, model.predict([10, 0.2]).mean)

    torch.save({"format": "gpsparse.Unheard", "version": 1}, tmp_path / "other.pt")
    with pytest.raises(ValueError, match="holds a Unheard"):
        load(tmp_path / "other.pt")


def test_a_dropped_model_frees_its_factorisation_at_once():
    gc.disable()
    try:
        model = SparseGridGP(GRID, Y).eval()
        assert (model(random_points(GRID, 5)).variance > 0).all()
        memo = weakref.ref(model.prediction_strategy.memo)
        del model
        assert memo() is None
    finally:
        gc.enable()
