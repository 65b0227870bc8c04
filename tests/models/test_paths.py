import math
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.utils.warnings import NumericalWarning
from helpers import close, dense_twin, own_model, random_points, shortened, wave
from own_models import BatchedOutputsGP, OwnGP
from scipy import stats
from simulators import BOREHOLE

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel, analysis, emulate, fit
from gpsparse.inference import noisy

GRID = SparseGrid(2, 3, lower=[1, -2], upper=[2, 6])
Y = wave(GRID, GRID.points)


def deviation_ratios(model, x, count=2000):
    return analysis.sample_paths(model, count)(x).std(0) / model.eval()(x).stddev.detach()


@pytest.mark.parametrize(
    "case", ["plain", "own", "failed", "noisy", "iterative", "extra", "noisy extra", "failed extra"]
)
def test_paths_have_the_dense_posteriors_mean_and_covariance(case, monkeypatch):
    y, noise, arguments = Y.clone(), 0.0, {}
    if "failed" in case:
        y[[0, 11]], arguments = math.nan, {"missing": "ignore"}
    if "noisy" in case or case == "iterative":
        arguments = {"likelihood": gpytorch.likelihoods.GaussianLikelihood().double()}
        arguments["likelihood"].noise = noise = 0.05
    if case == "iterative":
        monkeypatch.setattr(noisy, "DENSE_LIMIT", 0)
    door = own_model if case == "own" else SparseGridGP
    model = shortened(
        door(GRID, y, mean=gpytorch.means.LinearMean(2))
        if case == "own"
        else door(GRID, y, **arguments)
    )
    model = model.double().eval().requires_grad_(False)
    model.covar_module.outputscale = 3.0
    x = random_points(GRID, 12)
    if "extra" in case:
        near = (x[:4] + 0.05).minimum(torch.tensor([2, 6]))
        model = model.get_fantasy_model(near, wave(GRID, near))
    paths = analysis.sample_paths(model, 6000)
    mean, covariance, _ = dense_twin(model, x, noise)
    deviation = covariance.diag().sqrt()
    scores = (paths(x) - mean) / deviation
    close(scores.mean(0), [0] * 12, atol=0.05)
    close(scores.T.cov(), covariance / deviation / deviation[:, None], atol=0.1)
    if not noise:
        seen = ~model.train_targets.isnan()
        close(
            paths(model.train_inputs[0][seen]),
            model.train_targets[seen].expand(6000, -1),
            atol=1e-11,
        )


@pytest.mark.parametrize(
    ("dim", "level", "nu", "rule"),
    [
        (1, 8, 2.5, "uniform"),
        (3, 4, 0.5, "uniform"),
        (5, 2, 1.5, "boundary"),
        (3, 7, 4.5, "leja"),
        (2, 3, 1.2, "pairs"),
        (2, 4, math.inf, "leja"),
        (2, 2, 2.5, [[0], [-0.4, 0.4], [-0.2, 0.2]]),
    ],
)
def test_deviation_with_every_rule_and_smoothness(dim, level, nu, rule):
    grid = SparseGrid(dim, level, rule=rule)
    model = SparseGridGP(grid, wave(grid, grid.points), nu=nu)
    ratios = deviation_ratios(model, random_points(grid, 100))
    assert ((ratios - 1).abs() < 0.15).double().mean() >= 0.95


def test_deviation_far_below_the_priors_and_on_a_line_of_runs():
    grid = SparseGrid(8, 3, rule="leja", **BOREHOLE.box)
    y = BOREHOLE.function(grid.points)
    y[70] = math.nan
    model = SparseGridGP(grid, y, nu=4.5, missing="ignore")
    fit(model)
    on_lines = torch.where(torch.eye(8, dtype=torch.bool), BOREHOLE.sample(8), grid.points[0])
    ratios = deviation_ratios(model, torch.cat([BOREHOLE.sample(30), on_lines]))
    close(ratios, [1] * 38, atol=0.15)
    close(analysis.sample_paths(model, 3)(grid.points[:70]), y[:70].expand(3, -1), rtol=1e-12)


@pytest.mark.parametrize("own", [False, True])
def test_several_outputs(own):
    y = torch.stack([Y, 5 - 100 * Y, Y.square()], 1)
    model = BatchedOutputsGP(GRID, GRID.points, y) if own else SparseGridGP(GRID, y)
    model.covar_module.outputscale = torch.tensor([1, 1e4, 2])
    if own:
        model.covar_module.base_kernel.lengthscale = [[2, 8], [1, 8], [2, 8]]
    model.mean_module.constant = torch.tensor([0.0, 7, -1])
    paths, x = analysis.sample_paths(model, 2000), random_points(GRID, 4, 5)
    close(paths(GRID.points), y.expand(2000, -1, -1), atol=1e-9)
    assert paths(x).shape == (2000, 4, 5, 3)
    close(paths(x)[:, 2], paths(x[2]), atol=1e-10)
    close(deviation_ratios(model, x[0]), torch.ones(5, 3), atol=0.15)
    if own:
        close(paths(x[0, :1])[:, 0].T.corrcoef(), torch.eye(3), atol=0.1)


@pytest.mark.parametrize("noise", [None, [1e-3, 2e-3, 4e-3]])
def test_outputs_vary_together_as_those_of_the_data_do(noise):
    grid = SparseGrid(2, 5)
    correlation = torch.tensor([[1, -0.9, 0.5], [-0.9, 1, -0.3], [0.5, -0.3, 1]]).double()
    prior = SparseGridKernel(grid, nu=0.5).double()(grid.points).to_dense().detach()
    white = torch.randn(len(grid), 3, dtype=torch.float64)
    y = torch.linalg.cholesky(prior) @ white @ torch.linalg.cholesky(correlation).T
    likelihood = None
    if noise:
        likelihood = MultitaskGaussianLikelihood(3, has_global_noise=False).double()
        likelihood.task_noises = torch.tensor(noise).double()
    model, x = SparseGridGP(grid, y, nu=0.5, likelihood=likelihood), random_points(grid, 1)
    drawn = model.sample_paths(1000, seed=0)(x)[:, 0]
    close(drawn.T.corrcoef(), correlation, atol=0.15)
    close(drawn.std(0) / model.eval()(x).stddev[0], [1] * 3, atol=0.2)


def test_intervals_on_a_curves_peak_and_area_hold():
    def oscillation(x):
        times = torch.linspace(0, 3, 40)
        return (x[:, :1] * times).sin() * (-x[:, 1:] * times).exp()

    model = emulate(oscillation, [2, 0.2], [5, 1], 40, nu=2.5, batch_size=40, progress=False)
    x = random_points(model.grid, 100)
    paths, tails = model.sample_paths(100, seed=0)(x), torch.tensor([0.025, 0.975]).double()
    for summary in (torch.amax, torch.sum):
        (low, high), true = summary(paths, -1).quantile(tails, 0), summary(oscillation(x), -1)
        assert ((low <= true) & (true <= high)).double().mean() >= 0.85


def test_paths_warn_outside_the_box_and_hold_in_a_normal_tail():
    paths = SparseGridGP(GRID, Y).sample_paths(2)
    assert paths([[1, 6.01], [2.01, -2]]).isfinite().all()
    with pytest.warns(NumericalWarning, match="outside the box in input 'x1'") as caught:
        paths([[1.5, 0], [1.5, 7]])
    assert caught[0].filename == __file__
    inputs = {"a": stats.norm(), "b": (0, 1)}
    model = emulate(lambda x: x.sum(1).sin(), inputs=inputs, max_points=40, progress=False)
    x = torch.tensor([[4, 0.43], [-6, 0.43]], dtype=torch.float64)
    close(deviation_ratios(model, x, 500), [1, 1], atol=0.15)


def test_a_batch_of_fantasies():
    extra, values = random_points(GRID, 3, 2), torch.randn(3, 2, dtype=torch.float64)
    model = SparseGridGP(GRID, Y).eval().get_fantasy_model(extra, values)
    close(analysis.sample_paths(model, 4)(extra), values.expand(4, -1, -1), atol=1e-8)


def test_an_extra_point_that_repeats_a_run():
    model = SparseGridGP(GRID, Y).eval().get_fantasy_model(GRID.points[5:6], Y[5:6])
    close(analysis.sample_paths(model, 4)(GRID.points), Y.expand(4, -1), atol=1e-10)


def test_paths_are_fixed_seedable_differentiable_and_picklable():
    model, x = SparseGridGP(GRID, Y.clone()), random_points(GRID, 4)
    state, paths = torch.get_rng_state(), model.sample_paths(3, seed=1)
    values = paths(x)
    assert values.shape == (3, 4) and len(paths) == 3 and state.equal(torch.get_rng_state())
    assert model.sample_paths(3, seed=1)(x).equal(values)
    assert not analysis.sample_paths(model, 3, seed=2)(x).equal(values)
    with torch.inference_mode():
        torch.manual_seed(1)
        again = analysis.sample_paths(model, 3)
        assert again(x).equal(values)
    model.train_targets.normal_()
    fit(model)
    assert paths(x.numpy()).equal(values) and pickle.loads(pickle.dumps(paths))(x).equal(values)
    assert paths(x[0].tolist()).shape == (3, 1) and paths(x[:0]).shape == (3, 0)
    assert not values.requires_grad and torch.autograd.gradcheck(again, x.requires_grad_())


def test_a_kernel_on_some_of_the_columns():
    x = torch.cat([torch.rand(len(GRID), 1).double(), GRID.points], 1)
    model = OwnGP(GRID, x, Y, kernel=ScaleKernel(SparseGridKernel(GRID, active_dims=[1, 2])))
    close(analysis.sample_paths(model, 2)(x), Y.expand(2, -1), atol=1e-10)


def test_what_paths_cannot_do_is_said():
    class Shifted(OwnGP):
        def forward(self, x):
            return super().forward(x - 1)

    with pytest.raises(NotImplementedError, match="changes x"):
        analysis.sample_paths(Shifted(GRID, GRID.points + 1, Y), 2)
    grid = SparseGrid(40, 1)
    with pytest.warns(NumericalWarning, match="finer than these paths"):
        assert analysis.sample_paths(SparseGridGP(grid, grid.points.sum(1)), 2).left_out > 0.9
    model = SparseGridGP(GRID, Y)
    for k, seed, message in ((0, None, "`k`"), (2, 0.5, "`seed`")):
        with pytest.raises(ValueError, match=message):
            analysis.sample_paths(model, k, seed=seed)
    with pytest.raises(RuntimeError, match="Draw fewer"):
        analysis.sample_paths(model, 1e10)
    for x, message in (([[1, 2, 3]], "shape"), ([[1, math.nan]], "finite")):
        with pytest.raises(ValueError, match=message):
            analysis.sample_paths(model, 2)(x)
