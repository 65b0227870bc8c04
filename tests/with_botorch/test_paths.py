"""BoTorch's pathwise sampling."""

import subprocess
import sys

import pytest
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import MatheronPath, draw_matheron_paths, get_matheron_path_model
from helpers import close, own_model, random_points, wave
from with_botorch.test_models import single_task

from gpsparse import SparseGrid, fit
from gpsparse.botorch import SparseGridModel

pytestmark = pytest.mark.usefixtures("botorch_settings")

GRID = SparseGrid(2, 3, lower=-0.3, upper=7.1)
Y = 40 * wave(GRID, GRID.points) + 100


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("door", ["ready", "own", "transformed"])
def test_paths_pass_through_the_data_with_the_models_spread(door, training):
    model = {
        "ready": lambda: SparseGridModel(GRID, Y),
        "own": lambda: own_model(GRID, Y),
        "transformed": lambda: single_task(GRID, Y[:, None], GRID.bounds),
    }[door]().train(training)
    paths, x = draw_matheron_paths(model, torch.Size([50, 40])), random_points(GRID, 9)
    assert model.training == training
    close(paths(GRID.points), Y.expand(50, 40, -1), atol=1e-9)
    posterior = model.posterior(x) if door == "transformed" else model.eval()(x)
    close(paths(x).std((0, 1)), posterior.variance.sqrt().flatten(), rtol=0.15)


def test_points_broadcast_against_the_samples():
    paths = draw_matheron_paths(SparseGridModel(GRID, Y), torch.Size([3]))
    x = random_points(GRID, 3, 5)
    close(paths(x), torch.stack([paths(x[i])[i] for i in range(3)]), atol=1e-10)
    assert paths(x[:, None]).shape == (3, 3, 5) and paths(x[:1, None]).shape == (1, 3, 5)


def test_several_outputs_and_lists():
    y = torch.stack([Y, -Y / 7], 1)
    other = SingleTaskGP(torch.rand(5, 2).double(), torch.randn(5, 1).double())
    assert isinstance(draw_matheron_paths(other, torch.Size([2])), MatheronPath)
    models = [
        SparseGridModel(GRID, y),
        single_task(GRID, y, GRID.bounds, batch_shape=torch.Size([2])),
        ModelListGP(*(SparseGridModel(GRID, column) for column in y.T)),
    ]
    for model in models:
        close(get_matheron_path_model(model)(GRID.points), y, atol=1e-9)
        close(
            get_matheron_path_model(model, torch.Size([3]))(GRID.points),
            y.expand(3, -1, -1),
            atol=1e-9,
        )


def test_thompson_sampling_finds_the_maximum():
    model = SparseGridModel(GRID, -(GRID.points - torch.tensor([2.0, 5.0])).square().sum(1))
    fit(model)
    best, _ = optimize_acqf(PathwiseThompsonSampling(model), GRID.bounds, 1, 2, raw_samples=16)
    close(best, [[2, 5]], atol=0.05)
    best, _ = get_optimal_samples(model, GRID.bounds, 3, raw_samples=16, num_restarts=2)
    close(best, [[2, 5]] * 3, atol=0.05)


def test_the_kernel_alone_installs_the_hook():
    script = """
import gpsparse, torch
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths
grid = gpsparse.SparseGrid(2, 2, lower=0, upper=1)
x, y = grid.points, grid.points.sum(1, keepdim=True).sin()
kernel, likelihood = gpsparse.SparseGridKernel(grid), gpsparse.NoiselessLikelihood()
model = SingleTaskGP(x, y, covar_module=kernel, likelihood=likelihood)
assert (draw_matheron_paths(model, torch.Size([3]))(x) - y.T).abs().max() < 1e-10
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
