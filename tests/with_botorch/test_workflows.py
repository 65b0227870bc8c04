"""Workflows, against `SingleTaskGP` with a dense kernel."""

import copy
import pickle

import pytest
import torch
from botorch import acquisition
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.cross_validation import batch_cross_validation, efficient_loo_cv, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim.closures import NdarrayOptimizationClosure, get_loss_closure
from botorch.optim.utils import sample_all_priors
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    MultitaskGaussianLikelihood,
)
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import UniformPrior
from helpers import DenseMatern, close, global_settings, in_threads, random_points, wave

from gpsparse import NoiselessLikelihood, SparseGrid, SparseGridKernel, analysis
from gpsparse.botorch import SparseGridModel

pytestmark = pytest.mark.usefixtures("botorch_settings")

GRID = SparseGrid(2, 2, lower=0, upper=1)
VARIANCES = torch.linspace(0.01, 0.05, len(GRID), dtype=torch.float64)


def targets(x, outputs):
    return torch.stack([wave(GRID, x), x.sum(-1).cos()], -1)[..., :outputs]


def build(door, noise, outputs):
    """The same process, as a `SparseGridModel` or a `SingleTaskGP` with either kernel."""
    y, batch = targets(GRID.points, outputs), torch.Size([outputs] if outputs > 1 else [])
    if noise == "none":
        likelihood = NoiselessLikelihood()
    elif noise == "fixed":
        likelihood = FixedNoiseGaussianLikelihood(VARIANCES.expand(*batch, -1))
    elif door == "ready" and batch:
        likelihood = MultitaskGaussianLikelihood(outputs, has_task_noise=False).double()
    else:
        likelihood = GaussianLikelihood(batch_shape=batch).double()
    if noise == "learned":
        likelihood.noise = torch.tensor(0.02, dtype=torch.float64)
    kernel = (DenseMatern if door == "dense" else SparseGridKernel)(
        GRID, batch_shape=batch
    ).double()
    kernel.lengthscale = torch.tensor(0.3, dtype=torch.float64)
    parts = {"likelihood": likelihood, "covar_module": ScaleKernel(kernel, batch_shape=batch)}
    if door == "ready":
        return SparseGridModel(GRID, y, **parts)
    return SingleTaskGP(GRID.points, y, outcome_transform=None, **parts)


def with_fixed_noise(dense):
    """Given noise for new points, a `GaussianLikelihood` uses it in variances but not in means."""
    level = dense.likelihood.noise.detach()
    dense.likelihood = FixedNoiseGaussianLikelihood(level.expand(*level.shape[:-1], len(GRID)))
    return dense


def same_posterior(ours, dense, x, **arguments):
    mine, theirs = ours.posterior(x, **arguments), dense.posterior(x, **arguments)
    close(mine.mean, theirs.mean, atol=1e-8)
    close(mine.variance, theirs.variance, atol=1e-8)


MODELS = pytest.mark.parametrize(
    ("door", "noise", "outputs"),
    [
        (door, noise, outputs)
        for door in ("ready", "single")
        for noise in ("none", "learned", "fixed")
        for outputs in (1, 2)
        if (door, noise, outputs) != ("ready", "fixed", 2)
    ],
)


@MODELS
def test_noise_in_posteriors(door, noise, outputs):
    ours, dense, x = (
        build(door, noise, outputs),
        build("dense", noise, outputs),
        random_points(GRID, 3),
    )
    given = torch.rand(3, outputs, dtype=torch.float64)
    for observation_noise in (False, True, given, given[:1]):
        same_posterior(ours, dense, x, observation_noise=observation_noise)
        if outputs > 1:
            for indices in ([1, 0], [0, 1]):
                same_posterior(
                    ours, dense, x, observation_noise=observation_noise, output_indices=indices
                )
    batch = random_points(GRID, 4, 3)
    same_posterior(ours, dense, batch, observation_noise=given.expand(4, -1, -1))
    same_posterior(ours, dense, random_points(GRID, len(GRID)), observation_noise=True)


def test_one_of_several_outputs():
    model, x = build("ready", "learned", 2), random_points(GRID, 4, 3)
    one, both = model.posterior(x, [1], True), model.posterior(x, None, True)
    close(one.mean, both.mean[..., 1:])
    close(one.variance, both.variance[..., 1:], atol=1e-15)


@MODELS
@pytest.mark.parametrize("given", [False, True])
def test_noise_in_new_observations(door, noise, outputs, given):
    ours, dense = build(door, noise, outputs), build("dense", noise, outputs)
    dense = with_fixed_noise(dense) if given and noise == "learned" else dense
    same_posterior(ours, dense, x := random_points(GRID, 3))
    for _ in range(2):
        variances = torch.rand(2, outputs, dtype=torch.float64) if given else None
        data = {
            "X": (new := random_points(GRID, 2)),
            "Y": targets(new, outputs) + 0.1,
            "noise": variances,
        }
        if (noise, given) in (("none", True), ("fixed", False)):
            with pytest.raises((ValueError, RuntimeError), match="FixedNoiseGaussianLikelihood"):
                ours.condition_on_observations(**data)
            return
        ours, dense = (model.condition_on_observations(**data) for model in (ours, dense))
        same_posterior(ours, dense, x)
    same_posterior(pickle.loads(pickle.dumps(ours)), dense, x)


def test_the_noise_of_new_observations_is_saved(tmp_path):
    x = random_points(GRID, 2)
    model = build("ready", "learned", 1).condition_on_observations(x, x[:, :1], noise=x[:, 1:])
    model.save(tmp_path / "model.pt")
    same_posterior(SparseGridModel.load(tmp_path / "model.pt"), model, x)


@MODELS
def test_noise_in_fantasies(door, noise, outputs):
    ours, dense = build(door, noise, outputs), build("dense", noise, outputs)
    new, x = random_points(GRID, 4, 2), random_points(GRID, 3)
    white = torch.randn(5, 4, 2, outputs, dtype=torch.float64)

    def sampler(posterior):
        return posterior.mean + white * posterior.variance.sqrt()

    given = torch.rand(4, 2, outputs, dtype=torch.float64)
    for observation_noise in [None] if noise == "none" else [None, given]:
        if observation_noise is not None and noise == "learned":
            dense = with_fixed_noise(dense).train()
        fantasies = (model.fantasize(new, sampler, observation_noise) for model in (ours, dense))
        same_posterior(*fantasies, x)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
@pytest.mark.filterwarnings("ignore:Negative variance values")
@pytest.mark.parametrize("noise", ["none", "learned", "fixed"])
@pytest.mark.parametrize("door", ["ready", "single"])
@pytest.mark.parametrize("name", ["LogEI", "qLogNEI", "qKG", "qNIPV", "qMES", "GIBBON"])
def test_acquisition_functions_and_their_gradients(name, door, noise):
    points, functions = random_points(GRID, 6), []
    x = random_points(GRID, 3, 5 if name == "qKG" else 1).requires_grad_()
    for model in (build(door, noise, 1), build("dense", noise, 1)):
        torch.manual_seed(0)
        function = {
            "LogEI": lambda m: acquisition.LogExpectedImprovement(m, 0.5),
            "qLogNEI": lambda m: acquisition.qLogNoisyExpectedImprovement(m, points),
            "qKG": lambda m: acquisition.qKnowledgeGradient(m, num_fantasies=4),
            "qNIPV": lambda m: acquisition.qNegIntegratedPosteriorVariance(m, points),
            "qMES": lambda m: acquisition.qMaxValueEntropy(m, points, 4, 4, 16),
            "GIBBON": lambda m: acquisition.qLowerBoundMaxValueEntropy(m, points),
        }[name](model)
        functions.append(function)
    (ours, dense), step = functions, 1e-5 * torch.randn_like(x)
    close(ours(x), dense(x), rtol=1e-6, atol=1e-8)
    # Through a fantasy, BoTorch's own gradient leaves out how the variance moves.
    slope = (torch.autograd.grad(ours(x).sum(), x)[0] * step).sum()
    close(slope, (dense(x + step) - dense(x - step)).sum() / 2, rtol=1e-4)


@pytest.mark.parametrize("noise", ["none", "learned"])
def test_acquisition_functions_of_several_outputs(noise):
    ours, dense, x = build("ready", noise, 2), build("dense", noise, 2), random_points(GRID, 3, 2)
    weights, points = torch.tensor([1.0, -2.0]).double(), random_points(GRID, 6)
    scalarised = {"posterior_transform": ScalarizedPosteriorTransform(weights)}
    for function in (
        lambda m: acquisition.UpperConfidenceBound(m, 2.0, **scalarised)(x[:, :1]),
        lambda m: acquisition.qNegIntegratedPosteriorVariance(m, points, **scalarised)(x),
    ):
        close(function(ours), function(dense), atol=1e-8)
    # The two order their random numbers differently.
    sampled = {
        "sampler": SobolQMCNormalSampler(torch.Size([4096])),
        "objective": LinearMCObjective(weights),
    }
    close(
        *(acquisition.qSimpleRegret(m, **copy.deepcopy(sampled))(x) for m in (ours, dense)),
        atol=3e-3,
    )


def test_a_list_of_models():
    ours, dense = (
        ModelListGP(*(build(door, noise, 1) for noise in ("fixed", "fixed")))
        for door in ("ready", "dense")
    )
    x = random_points(GRID, 3)
    same_posterior(ours, dense, x, observation_noise=True)
    data = {"X": [x, x], "Y": targets(x, 2), "noise": torch.rand(3, 2, dtype=torch.float64)}
    same_posterior(*(model.condition_on_observations(**data) for model in (ours, dense)), x)


FUNCTIONS = {
    "smooth": (lambda x: x.sum(1).sin(), 1e-3),
    "inert inputs": (lambda x: (3 * x[:, 0]).sin(), 1e-3),
    "quadratic": (lambda x: (x - 0.3).square().sum(1), 1e-5),
    "kink": (lambda x: (x[:, 0] - 0.3).abs() + x[:, 1], 1e-2),
    "large": (lambda x: 1e4 * (x[:, 0] * x[:, 1] + x[:, 2]).exp(), 1e-2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("door", ["ready", "single"])
def test_fit_gpytorch_mll(door, name, fast_path_only):
    grid, (function, tolerance) = SparseGrid(3, 4, lower=0, upper=1), FUNCTIONS[name]
    y, x = function(grid.points)[:, None], random_points(grid, 200)
    parts = {
        "covar_module": ScaleKernel(SparseGridKernel(grid)),
        "likelihood": NoiselessLikelihood(),
    }
    model = SparseGridModel(grid, y) if door == "ready" else SingleTaskGP(grid.points, y, **parts)
    assert not fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).training
    assert (model.posterior(x).mean[:, 0] - function(x)).norm() < tolerance * function(x).norm()


@pytest.mark.parametrize("door", ["ready", "single"])
def test_the_searched_loss_is_the_exact_one_away_from_the_extremes(door):
    model = build(door, "none", 2).train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    exact = mll(model(*model.train_inputs), model.train_targets)
    close(-get_loss_closure(mll)(), exact, rtol=1e-12)
    model.covar_module.raw_outputscale.data.fill_(-1e4)
    assert (-get_loss_closure(mll)() > -100).all() and (-get_loss_closure(mll)() < exact).all()


def test_log_prob_is_the_same_under_the_optimiser():
    model, values = build("ready", "none", 1).train(), []
    model.covar_module.outputscale = 1e-12

    def closure():
        values.append(model(GRID.points).log_prob(model.train_targets).detach())
        return values[-1], [None]

    closure()
    NdarrayOptimizationClosure(closure, {"constant": model.mean_module.raw_constant})()
    assert len(values) == 2 and values[0] == values[1] < -1e6


def test_other_models_keep_botorchs_own_loss():
    model = build("dense", "fixed", 1)
    assert not hasattr(ExactMarginalLogLikelihood(model.likelihood, model), "compute_custom_loss")


def test_draws_from_a_prior_that_is_wider_than_the_constraint():
    kernel = SparseGridKernel(
        GRID, lengthscale_prior=UniformPrior(0.1, 2.0), lengthscale_constraint=Interval(0.1, 1.0)
    )
    for _ in range(5):
        sample_all_priors(kernel)
        assert (kernel.lengthscale < 1).all()


def test_cross_validation():
    model = build("ready", "none", 1)
    folds = gen_loo_cv_folds(GRID.points, targets(GRID.points, 1))
    batch = {"batch_shape": torch.Size([len(GRID)])}
    parts = {"covar_module": SparseGridKernel(GRID, **batch), "likelihood": model.likelihood}
    for cls, arguments in ((SparseGridModel, {}), (SingleTaskGP, parts)):
        with pytest.raises((TypeError, ValueError), match="leave_one_out"):
            batch_cross_validation(
                cls, ExactMarginalLogLikelihood, folds, model_init_kwargs=arguments
            )
    close(
        efficient_loo_cv(model).posterior.variance.flatten(),
        analysis.leave_one_out(model)[1],
        rtol=1e-8,
    )


def test_threads_share_a_posterior_and_its_fantasies():
    model, x, before = build("ready", "none", 1), random_points(GRID, 8, 2), global_settings()

    def work(index):
        fantasy = model.condition_on_observations(x[index], targets(x[index], 1))
        return model.posterior(x[index]).variance + fantasy.posterior(x[0]).mean

    close(torch.stack(in_threads(work, 8)), torch.stack([work(index) for index in range(8)]))
    assert global_settings() == before
