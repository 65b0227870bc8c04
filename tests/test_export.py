"""ONNX files must predict as the model does, under ONNX Runtime alone."""

import json
import subprocess
import sys

import gpytorch
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from scipy import stats

from gpsparse import Categorical, Inputs, LearnedMean, SparseGrid, SparseGridGP, export, fit_runs


def wavy(x):
    return torch.sin(3 * x[:, 0] + x.sum(1)) + x[:, -1] ** 2


def on_grid(grid, y=None, lengthscale=1.5, **options):
    model = SparseGridGP(grid, wavy(grid.points) if y is None else y, **options).eval()
    kernel = model.covar_module.base_kernel
    kernel.lengthscale = lengthscale * torch.from_numpy(grid.layout.inputs.width)
    return model


def drawn(model, count=300):
    generator = torch.Generator().manual_seed(1)
    fractions = torch.rand(count, model.inputs.dim, dtype=torch.float64, generator=generator)
    return model.inputs.from_uniform(fractions)


def session_for(model, folder):
    model.export(folder / "m.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(folder / "m.onnx", options)


def agrees(model, session, x, variance_floor=0.0):
    mean, variance = session.run(["mean", "variance"], {"x": x.numpy()})
    expected, spread = model.predict(x), np.nanstd(model.runs[1].numpy(), axis=0)
    assert mean.shape == variance.shape == expected.mean.shape
    assert (np.abs(mean - expected.mean.numpy()) <= 1e-8 * spread + 1e-15).all()
    np.testing.assert_allclose(variance, expected.variance.numpy(), rtol=1e-2, atol=variance_floor)


def with_failures():
    grid = SparseGrid(3, 5, rule="leja")
    y = torch.stack([wavy(grid.points), 1e6 * grid.points.prod(1).exp()], 1)
    y[[4, 17, 30]], y[9, 1] = torch.nan, torch.nan
    model = on_grid(grid, y, missing="ignore", outputs=["lift", "drag"])
    model.covar_module.outputscale = torch.tensor([2.0, 1e11])
    model.mean_module.constant = torch.tensor([0.3, 1e6])
    return model


def with_noise():
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise = 1e-3
    return on_grid(
        SparseGrid(2, 3), likelihood=likelihood, mean_module=gpytorch.means.LinearMean(2)
    )


def with_a_learned_mean():
    grid = SparseGrid(2, 2)
    return on_grid(grid, mean_module=LearnedMean(grid.points, wavy(grid.points)))


def with_distributions():
    inputs = {
        "load": stats.gumbel_r(1, 0.2),
        "rate": stats.loguniform(1e-6, 1),
        "size": stats.lognorm(0.4),
        "gap": stats.beta(2, 3),
        "tail": stats.t(3),
    }
    grid = SparseGrid(5, 3, inputs=inputs, rule="leja")
    return on_grid(grid, wavy(grid.layout.inputs.coordinates(grid.points)))


GRIDS = {
    "failed runs": with_failures,
    "noise and a linear mean": with_noise,
    "a learned mean": with_a_learned_mean,
    "distributions": with_distributions,
    # The kernel matrix of this one is singular in float64.
    "long lengthscales": lambda: on_grid(SparseGrid(2, 4), nu=4.5, lengthscale=200),
    "short lengthscales": lambda: on_grid(SparseGrid(2, 2), nu=[0.5, 1.5], lengthscale=0.02),
    "any smoothness": lambda: on_grid(SparseGrid(2, 2), nu=[1.2, float("inf")], lengthscale=0.3),
    "fine levels": lambda: on_grid(SparseGrid(1, 7), nu=0.5),
    "inputs that never vary": lambda: on_grid(SparseGrid(7, 2, penalties=[0, 0, 0, 0, 1, 5, 5])),
}


@pytest.mark.parametrize("kind", GRIDS)
def test_a_sparse_grid_predicts_alike(kind, tmp_path):
    model = GRIDS[kind]()
    session = session_for(model, tmp_path)
    agrees(model, session, drawn(model))
    typical = float(model.predict(drawn(model)).variance.median())
    agrees(model, session, model.runs[0][:40], variance_floor=1e-6 * typical)


def test_extrapolation_tails_and_points_that_the_model_refuses(tmp_path):
    boxed = GRIDS["failed runs"]()
    agrees(boxed, session_for(boxed, tmp_path), drawn(boxed) * torch.logspace(0, 4, 300)[:, None])
    model = with_distributions()
    session = session_for(model, tmp_path)
    agrees(
        model, session, model.inputs.at_scores(torch.linspace(-7, 7, 29).double().repeat(5, 1).T)
    )
    x = drawn(model, 4).numpy()
    x[0, 2], x[1, 0], x[2, 4] = -1, np.nan, np.inf
    for result in session.run(None, {"x": x}):
        assert np.isnan(result).tolist() == [True, True, True, False]


def test_a_learned_model_predicts_alike(tmp_path):
    """On each scale of the outputs, with noise, and with a column that spans decades."""
    random = np.random.default_rng(0)
    u = random.random((40, 3))
    x = np.column_stack([10 ** (3 * u[:, 0]), u[:, 1:]])
    y = [
        np.sin(2 * u[:, 1]),
        -np.exp(4 * u[:, 0]),
        np.maximum(u[:, 1] - u[:, 2], 0) ** 2,
        u[:, 0] * 0 + 3,
    ]
    y.append(u[:, 2] + 0.05 * random.standard_normal(40) - 0.5)
    model = fit_runs(x, np.transpose(y))
    assert model.fit.features.knees[0] and model.history.noise[-1]
    assert {each.scale.power for each in model.fit.processes} >= {0, 1}
    session = session_for(model, tmp_path)
    agrees(model, session, torch.cat([drawn(model), drawn(model, 20) * 1.5 - 0.1, model.runs[0]]))


def test_a_learned_model_with_choices_and_many_outputs(tmp_path):
    given = {"metal": Categorical(["al", "steel", "ti"]), "a": stats.lognorm(0.3), "b": (0, 1)}
    inputs = Inputs(given, correlation=[[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    x = inputs.from_uniform(torch.from_numpy(np.random.default_rng(0).random((30, 3))))
    y = (x[:, :1] == 1) * x[:, 1:2] + x[:, 2:].sin() * torch.linspace(0, 1, 20)
    model = fit_runs(x, y, inputs)
    session = session_for(model, tmp_path)
    agrees(model, session, drawn(model))
    levels = session.get_modelmeta().custom_metadata_map["levels"]
    assert json.loads(levels) == {"metal": ["al", "steel", "ti"]}
    assert np.isnan(session.run(None, {"x": np.array([[0.5, 1, 0.5], [3, 1, 0.5]])})).all()


def test_the_file_is_standard_and_needs_no_torch(tmp_path):
    model = with_failures()
    session = session_for(model, tmp_path)
    onnx.checker.check_model(tmp_path / "m.onnx", full_check=True)
    labels = session.get_modelmeta().custom_metadata_map
    assert json.loads(labels["outputs"]) == ["lift", "drag"]
    assert json.loads(labels["inputs"]) == ["x0", "x1", "x2"]
    for count in (0, 1, 5001):
        assert session.run(None, {"x": np.zeros((count, 3))})[1].shape == (count, 2)
    script = """
import sys
sys.modules["torch"] = sys.modules["gpsparse"] = None
import numpy, onnxruntime
print(onnxruntime.InferenceSession("m.onnx").run(["mean"], {"x": numpy.full((1, 3), 0.1)})[0][0, 0])
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert float(run.stdout) == pytest.approx(float(model.predict([[0.1] * 3]).mean[0, 0]), 1e-10)


def test_what_cannot_be_exported_is_refused_by_name(tmp_path, monkeypatch):
    class Cubic(gpytorch.means.Mean):
        def forward(self, x):
            return x[..., 0] ** 3

    class Shifted(SparseGridGP):
        def predict(self, x):
            return super().predict(x + 0.01)

    grid, path = SparseGrid(2, 2), tmp_path / "m.onnx"
    y = wavy(grid.points)
    for model, words in [
        (on_grid(grid, mean_module=Cubic()), "the mean module Cubic"),
        (SparseGridGP(grid, y, covar_module=gpytorch.kernels.RBFKernel()), "the kernel RBFKernel"),
        (on_grid(grid).get_fantasy_model([[0.1, 0.2]], [1.0]), "extra points"),
        (on_grid(SparseGrid(1, 12)), "axes of 8,191 nodes"),
        (Shifted(grid, y), "means would be off"),
    ]:
        with pytest.raises(NotImplementedError, match=words):
            model.export(path)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match="`onnx` extra"):
        on_grid(grid).export(path)
    assert not list(tmp_path.iterdir())


def test_pieces_are_halved_for_a_singularity_and_not_for_rounding():
    edges, x = np.array([0.0, 1.0]), np.geomspace(1e-6, 0.999, 50)
    table = export.Piecewise.of(lambda t: np.sqrt(t)[None], edges)
    piece = table.edges.searchsorted(x) - 1
    local = 2 * (x - table.edges[piece]) / np.diff(table.edges)[piece] - 1
    values = np.polynomial.chebyshev.chebval(local, table.coefficients[0, piece].T, tensor=False)
    np.testing.assert_allclose(values, np.sqrt(x), atol=1e-13, rtol=0)
    rough = export.Piecewise.of(lambda t: (np.sin(t) + 1e7 - 1e7)[None], edges)
    assert len(rough.edges) < 20
