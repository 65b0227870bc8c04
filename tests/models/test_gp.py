"""Predictions and likelihoods through both doors."""

import contextlib
import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from helpers import (
    BOTH_DOORS,
    close,
    dense_twin,
    log_likelihood,
    own_model,
    random_points,
    shortened,
    wave,
)
from linear_operator.utils.warnings import PerformanceWarning
from oracle import dense_kernel, dense_posterior
from own_models import OwnGP

from gpsparse import NoiselessLikelihood, SparseGrid, SparseGridGP, SparseGridKernel
from gpsparse.inference import problems

pytestmark = pytest.mark.usefixtures("either_settings")

GRID = SparseGrid(3, 3, lower=[0, 1, -2], upper=[1, 3, 2])
Y = wave(GRID, GRID.points)
doors = pytest.mark.parametrize("door", BOTH_DOORS)


@doors
@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("threshold", [1, 10_000])
def test_every_setting_gives_the_exact_answer(door, fast, threshold, fast_path_only):
    model, x = shortened(door(GRID, Y)), random_points(GRID, 20, margin=0.3)
    model.mean_module.constant = 0.5
    mean, covariance, likelihood = dense_twin(model, x)
    with (
        settings.fast_computations(fast, fast, fast),
        settings.fast_pred_var(fast),
        settings.max_cholesky_size(threshold),
        settings.max_eager_kernel_size(threshold),
    ):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        close(mll(model(GRID.points), Y) * len(Y), likelihood, rtol=1e-10)
        posterior = model.eval()(x)
        close(posterior.mean, mean, atol=1e-10)
        close(posterior.variance, covariance.diag(), rtol=1e-8)
        close(posterior.covariance_matrix, covariance, atol=1e-10)
        close(posterior.lazy_covariance_matrix[2:5, 7:].to_dense(), covariance[2:5, 7:], atol=1e-10)


@doors
def test_batches_of_test_points(door):
    model, x = shortened(door(GRID, Y)).eval(), random_points(GRID, 2, 3, 4)
    posterior, (mean, covariance, _) = model(x), dense_twin(model, x[1, 2])
    assert posterior.mean.shape == posterior.variance.shape == (2, 3, 4)
    close(posterior.mean[1, 2], mean, atol=1e-10)
    close(posterior.covariance_matrix[1, 2], covariance, atol=1e-10)


@doors
@pytest.mark.parametrize("working_numbers", [2**23, 3000])
def test_gradients_of_predictions(door, working_numbers, monkeypatch):
    monkeypatch.setattr(problems, "WORKING_NUMBERS", working_numbers)
    y, x = Y.clone().requires_grad_(), random_points(GRID, 9).requires_grad_()
    model = shortened(door(GRID, y, nu=[1.5, 2.5, 2.5])).double().eval()
    inputs = [x, y, *model.parameters()]
    for _ in range(2):
        posterior, (mean, covariance, _) = model(x), dense_twin(model, x)
        actual = (posterior.mean * posterior.variance).sum() + posterior.covariance_matrix[0].sum()
        expected = (mean * covariance.diag()).sum() + covariance[0].sum()
        for pair in zip(*(torch.autograd.grad(value, inputs) for value in (actual, expected))):
            close(*pair, rtol=1e-7, atol=1e-9)


def test_second_derivatives_in_x(monkeypatch):
    monkeypatch.setattr(problems, "WORKING_NUMBERS", 1000)
    model, x = shortened(SparseGridGP(GRID, Y)).eval(), random_points(GRID, 3)
    hessian = torch.autograd.functional.hessian
    expected = hessian(lambda x: dense_twin(model, x)[0].sum(), x)
    close(hessian(lambda x: model(x).mean.sum(), x), expected, atol=1e-8)


def test_autograd_keeps_nothing_of_size_n_by_m():
    grid = SparseGrid(8, 4)
    model, x, saved = (
        SparseGridGP(grid, wave(grid, grid.points)).eval(),
        random_points(grid, 20_000),
        [],
    )
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        posterior = model(x.requires_grad_())
        assert (posterior.mean + posterior.variance).requires_grad
    assert sum(saved) < 5 * x.numel()


def test_at_the_design_the_mean_is_y_and_the_variance_zero():
    posterior = SparseGridGP(GRID, Y).eval()(GRID.points)
    close(posterior.mean, Y, atol=1e-13)
    assert (posterior.variance == 0).all()


def test_test_points_that_round_to_the_design_are_not_moved_onto_it():
    x = GRID.points + 1e-7
    close(own_model(GRID, Y).eval()(x).mean, SparseGridGP(GRID, Y).eval()(x).mean, atol=1e-13)


@doors
def test_samples_at_repeated_points_and_design_points(door, fast_path_only):
    model = door(GRID, Y).eval()
    model.covar_module.base_kernel.lengthscale = 300
    x = torch.cat([random_points(GRID, 3).repeat(2, 1), GRID.points[:2]])
    posterior = model.likelihood(model(x))
    assert posterior.variance.max() < 1e-12
    for samples in (
        model(x).rsample(torch.Size([4000])),
        posterior.rsample(base_samples=torch.randn(4000, 8).double()),
    ):
        errors = samples - posterior.mean
        close(errors[:, :3], errors[:, 3:6], atol=1e-15)
        close(errors.std(0), posterior.stddev, rtol=0.06)


@pytest.mark.parametrize(
    "convert", [torch.Tensor.tolist, np.array, torch.Tensor.float, lambda y: y[:, None]]
)
def test_forms_of_y(convert):
    model = SparseGridGP(GRID, convert(Y) if convert is not np.array else Y.numpy()).eval()
    close(model(GRID.points[:5].tolist()).mean, Y[:5], atol=1e-6)


def test_an_own_model_in_float32_with_a_column_of_targets():
    model = OwnGP(GRID, GRID.points.float(), Y.float()[:, None])
    close(log_likelihood(model), log_likelihood(own_model(GRID, Y.float())), rtol=1e-12)
    x = random_points(GRID, 5).float()
    close(model.eval()(x).mean, SparseGridGP(GRID, Y.float()).eval()(x).mean, atol=1e-12)


@doors
@pytest.mark.parametrize(("dim", "level", "count"), [(1, 0, 3), (3, 0, 1), (1, 3, 4), (2, 2, 0)])
def test_smallest_cases(door, dim, level, count):
    grid = SparseGrid(dim, level)
    model, x = shortened(door(grid, wave(grid, grid.points))), random_points(grid, count)
    mean, covariance, likelihood = dense_twin(model, x)
    close(log_likelihood(model), likelihood, rtol=1e-9)
    close(model.eval()(x).mean, mean, atol=1e-10)
    close(model(x).variance, covariance.diag(), atol=1e-10)


def test_far_outside_the_box_the_posterior_is_the_prior():
    posterior = SparseGridGP(GRID, Y).eval()([[1e6, 2, 0], [-1e300, 1e9, 1e9]])
    close(posterior.mean, [0, 0], atol=1e-50)
    close(posterior.variance, [1, 1], rtol=1e-12)


def test_any_mean_module():
    mean = gpytorch.means.LinearMean(3).double()
    model, x = shortened(own_model(GRID, Y, mean=mean)).eval(), random_points(GRID, 5)
    close(model(x).mean, dense_twin(model, x)[0], atol=1e-10)


def test_skipping_variances_and_inference_mode():
    grid = SparseGrid(2, 3, rule=[[0.0], [-0.31, 0.3], [0.11], [-0.43]])
    model, x = SparseGridGP(grid, wave(grid, grid.points)).eval(), random_points(grid, 5)
    with torch.inference_mode():
        expected = model(x).variance
    with settings.skip_posterior_variances():
        assert (model(x).variance == 0).all()
    variance = model(x.requires_grad_()).variance
    variance.sum().backward()
    close(variance, expected.clone(), rtol=1e-14)
    log_likelihood(model).backward()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SparseGridGP(GRID, Y[:-1]), r"needs shape \(111,\).*got \(110,\)"),
        (
            lambda: SparseGridGP(GRID, Y.index_fill(0, torch.tensor(4), math.nan)),
            r"nan at index \[4\]",
        ),
        (lambda: SparseGridGP(GRID, Y / 0, missing="ignore"), "Only NaN"),
        (lambda: SparseGridGP(GRID, Y * math.nan, missing="ignore"), "only NaN"),
        (
            lambda: SparseGridGP(GRID, Y).eval()(torch.zeros(4, 2)),
            r"\(\.\.\., M, 3\).*got \(4, 2\)",
        ),
        (lambda: SparseGridGP(GRID, Y).eval()([[0, 1, math.nan]]), "`x` needs finite"),
        (lambda: log_likelihood(own_model(GRID, Y[:-1])), "need 111 values"),
        (lambda: log_likelihood(own_model(GRID, Y * math.nan)), "`y` needs finite"),
        (lambda: own_model(GRID, Y * math.inf).eval()(GRID.points[:2]), "`y` needs finite"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def spoilt_designs():
    x, stray = GRID.points, GRID.points.clone()
    stray[17, 2] += 0.01
    yield stray, "row 17 is a stray"
    yield torch.cat([x[:-1], x[3:4]]), "row 110 is a duplicate of row 3"
    yield torch.cat([x[:20], x[21:]]), "row 20 of the design, is missing"
    yield torch.cat([x, x[:1] + 0.01]), "row 111 is a stray"


@pytest.mark.parametrize(("x", "message"), list(spoilt_designs()))
def test_training_inputs_that_are_not_the_design(x, message):
    model = OwnGP(GRID, x, wave(GRID, x))
    with pytest.raises(ValueError, match=message):
        log_likelihood(model)
    with pytest.raises(ValueError, match=message):
        model.eval()(x[:2])
    noisy = OwnGP(GRID, x, wave(GRID, x), likelihood=GaussianLikelihood()).double()
    with pytest.warns(PerformanceWarning, match=message):
        log_likelihood(noisy)


def test_gpytorchs_nan_policy_is_refused():
    with (
        settings.observation_nan_policy("mask"),
        pytest.raises(NotImplementedError, match="missing="),
    ):
        log_likelihood(own_model(GRID, Y))


@pytest.mark.parametrize("combine", [lambda a, b: a + b, lambda a, b: a * b])
@pytest.mark.parametrize("own", [False, True])
def test_sums_and_products(combine, own):
    def build(grid):
        ours, other = SparseGridKernel(grid, 1.5), RBFKernel()
        ours.lengthscale = 0.4
        kernel, y = combine(ScaleKernel(ours), other).double(), wave(grid, grid.points)
        return (
            own_model(grid, y, kernel=kernel) if own else SparseGridGP(grid, y, covar_module=kernel)
        )

    model, x = build(GRID).double(), random_points(GRID, 6)
    (scaled, other), both = model.covar_module.kernels, torch.cat([GRID.points, x])
    ours = scaled.outputscale * dense_kernel(both, both, 1.5, scaled.base_kernel.lengthscale)
    full = combine(ours, other(both).to_dense())
    gram, cross = full[:111, :111], full[:111, 111:]
    expected = torch.distributions.MultivariateNormal(0 * Y, gram).log_prob(Y)
    with settings.max_cholesky_size(1), settings.max_eager_kernel_size(1):
        close(log_likelihood(model), expected, rtol=1e-9)
        posterior, gains = model.eval()(x), torch.linalg.solve(gram, cross).T
        close(posterior.mean, gains @ Y, atol=1e-9)
        close(posterior.variance, (full[111:, 111:] - gains @ cross).diag(), atol=1e-9)


@pytest.mark.parametrize("likelihood", [NoiselessLikelihood, GaussianLikelihood])
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(
    "combine",
    [lambda a, b: a + b, lambda a, b: b * a, lambda a, b: ScaleKernel(b + a)],
)
def test_large_sums_and_products_are_refused_before_any_term_is_evaluated(combine, own, likelihood):
    class Untouched(RBFKernel):
        def forward(self, *args, **kwargs):
            raise AssertionError("evaluated")

    grid = SparseGrid(8, 5)
    kernel, y = combine(SparseGridKernel(grid), Untouched()), wave(grid, grid.points)
    if own:
        model = own_model(grid, y, kernel=kernel, likelihood=likelihood())
    else:
        model = SparseGridGP(grid, y, covar_module=kernel, likelihood=likelihood())
    for use in (log_likelihood, lambda model: model.eval()(torch.zeros(2, 8))):
        with pytest.raises(RuntimeError, match="no structure"):
            use(model)
    assert kernel(grid.points[:50]).shape == (50, 50)


class TestSeveralOutputs:
    y = torch.stack([Y, 100 + 5 * Y**2, GRID.points[:, 0]], 1)

    def check(self, model, x):
        scales, constants = model.covar_module.outputscale, model.mean_module.constant
        lengthscales = model.covar_module.base_kernel.lengthscale.expand(3, 1, 3)
        posterior, total = model.eval()(x), 0
        assert posterior.mean.shape == posterior.variance.shape == (len(x), 3)
        for t, y in enumerate(model.train_targets.T):
            seen = ~y.isnan()
            data = model.train_inputs[0][seen], y[seen] - constants[t]
            mean, covariance, likelihood = dense_posterior(
                *data, x, 2.5, lengthscales[t], scales[t]
            )
            close(posterior.mean[:, t], mean + constants[t], atol=1e-8)
            close(posterior.variance[:, t], covariance.diag(), rtol=1e-7)
            close(posterior.covariance_matrix[t::3, t::3], covariance, atol=1e-9)
            total += likelihood
        assert posterior.rsample(torch.Size([2])).shape == (2, len(x), 3)
        close(model(x.expand(2, -1, -1)).variance[1], posterior.variance, rtol=1e-12)
        close(log_likelihood(model), total, rtol=1e-8)

    def model(self, y, **arguments):
        model = shortened(SparseGridGP(GRID, y, **arguments))
        model.covar_module.outputscale = torch.tensor([1.0, 30, 0.1]).double()
        model.mean_module.constant = torch.tensor([0.0, 100, 0.5]).double()
        return model

    def test_own_scale_and_offset(self):
        self.check(self.model(self.y), random_points(GRID, 5))

    def test_own_lengthscales(self):
        batch = {"batch_shape": torch.Size([3])}
        model = self.model(
            self.y, covar_module=ScaleKernel(SparseGridKernel(GRID, **batch), **batch)
        )
        model.covar_module.base_kernel.lengthscale = 0.3 + torch.rand(3, 1, 3)
        self.check(model, random_points(GRID, 5))

    def test_own_failed_runs_and_extra_points(self):
        y = self.y.clone()
        y[[3, 9, 9], [0, 0, 2]] = math.nan
        model = self.model(y, missing="ignore").eval()
        model = model.get_fantasy_model(random_points(GRID, 2), self.y[:2])
        self.check(model, random_points(GRID, 5))

    def test_a_field_shares_one_factorisation(self, monkeypatch):
        built, build = [], problems.GridFactor
        monkeypatch.setattr(problems, "GridFactor", lambda *a: built.append(a) or build(*a))
        weights, x = torch.randn(3, 1000).double(), random_points(GRID, 7)
        posterior = SparseGridGP(GRID, self.y @ weights).eval()(x)
        assert posterior.variance.shape == (7, 1000)
        assert len(built) == 1
        close(posterior.mean, SparseGridGP(GRID, self.y).eval()(x).mean @ weights, atol=1e-10)
        assert SparseGridGP(GRID, self.y).eval()(x[:0]).mean.shape == (0, 3)

    def test_batched_own_model(self):
        batch, x = {"batch_shape": torch.Size([3])}, random_points(GRID, 5)
        kernel = ScaleKernel(SparseGridKernel(GRID, **batch), **batch)
        model = own_model(GRID, self.y.T, kernel=kernel, mean=gpytorch.means.ConstantMean(**batch))
        assert log_likelihood(model).shape == (3,)
        close(model.eval()(x).mean.T, SparseGridGP(GRID, self.y).eval()(x).mean, atol=1e-10)


@pytest.mark.parametrize("rows", [[0], [1, 2, 50, 110], list(range(0, 111, 2))])
def test_failed_runs(rows):
    y, x = Y.clone(), torch.cat([random_points(GRID, 5), GRID.points[rows[:1]]])
    y[rows] = math.nan
    model = shortened(SparseGridGP(GRID, y, missing="ignore"))
    mean, covariance, likelihood = dense_twin(model, x)
    raw, actual = model.covar_module.base_kernel.raw_lengthscale, log_likelihood(model)
    close(actual, likelihood, rtol=1e-9)
    close(*(torch.autograd.grad(value, raw)[0] for value in (actual, likelihood)), rtol=1e-8)
    close(model.eval()(x).mean, mean, atol=1e-10)
    close(model(x).variance, covariance.diag(), rtol=1e-8)
    close(model(x).covariance_matrix, covariance, atol=1e-10)


@doors
def test_extra_points(door, fast_path_only):
    model, x = shortened(door(GRID, Y)).eval(), random_points(GRID, 5)
    before = model(x).mean
    extended = model
    for extra in (random_points(GRID, 4), random_points(GRID, 3)):
        extended = extended.get_fantasy_model(extra, wave(GRID, extra))
    mean, covariance, likelihood = dense_twin(extended, x)
    close(extended(x).mean, mean, atol=1e-10)
    close(extended(x).variance, covariance.diag(), rtol=1e-8)
    close(extended(x).covariance_matrix, covariance, atol=1e-10)
    close(log_likelihood(extended), likelihood, rtol=1e-9)
    close(model(x).mean, before)


def test_a_thousand_extra_points_and_the_limit():
    model, extra = shortened(SparseGridGP(GRID, Y, nu=1.5)).eval(), random_points(GRID, 1000)
    extended, x = model.get_fantasy_model(extra, wave(GRID, extra)), random_points(GRID, 5)
    close(extended(x).mean, dense_twin(extended, x)[0], atol=1e-8)
    with pytest.raises(ValueError, match="At most 4,096"):
        model.get_fantasy_model(random_points(GRID, 4097), torch.zeros(4097))


def test_batches_of_fantasies():
    model, x = shortened(SparseGridGP(GRID, Y)).eval(), random_points(GRID, 5)
    extra, values = random_points(GRID, 2, 3), torch.randn(4, 2, 3).double()
    batched, single = (
        model.get_fantasy_model(extra, values),
        model.get_fantasy_model(extra[1], values[2, 1]),
    )
    close(batched(x).mean[2, 1], single(x).mean, atol=1e-11)
    close(batched(x).variance[2, 1], single(x).variance, rtol=1e-10)


@pytest.mark.parametrize("shift", [0, 0.1])
def test_an_extra_point_that_repeats_an_earlier_one(shift):
    model, x = SparseGridGP(GRID, Y).eval(), random_points(GRID, 3)
    extra = torch.cat([x[:1], GRID.points[5:6], x[:1]])
    extended = model.get_fantasy_model(extra, wave(GRID, extra) + shift * torch.arange(3))
    with (
        pytest.raises(ValueError, match="repeats an earlier") if shift else contextlib.nullcontext()
    ):
        close(
            extended(x).mean, model.get_fantasy_model(x[:1], wave(GRID, x[:1]))(x).mean, atol=1e-12
        )
