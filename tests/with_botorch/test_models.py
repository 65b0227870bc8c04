"""BoTorch's models and acquisition functions, on a sparse grid."""

import gpytorch
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, PosteriorMean, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from helpers import close, log_likelihood, random_points, wave

from gpsparse import (
    NoiselessLikelihood,
    SparseGrid,
    SparseGridGP,
    SparseGridKernel,
    analysis,
    fit,
    refine,
)
from gpsparse.botorch import SparseGridModel

pytestmark = pytest.mark.usefixtures("botorch_settings")

BOX = {"lower": -0.3, "upper": 7.1}
SMALL = SparseGrid(3, 3, **BOX)


def single_task(grid, y, bounds, **arguments):
    unit = SparseGrid.from_levels(grid.levels, lower=0, upper=1)
    return SingleTaskGP(
        grid.points,
        y,
        covar_module=gpytorch.kernels.ScaleKernel(SparseGridKernel(unit, **arguments), **arguments),
        likelihood=NoiselessLikelihood(),
        input_transform=Normalize(grid.dim, bounds=bounds),
        outcome_transform=Standardize(y.shape[1]),
    )


def test_botorch_has_turned_fast_computations_off():
    assert gpytorch.settings.fast_computations.log_prob.off()


@pytest.mark.parametrize("bounds", [SMALL.bounds, None])
def test_single_task_gp_is_the_same_model(bounds, fast_path_only):
    y, x = wave(SMALL, SMALL.points), random_points(SMALL, 2, 5)
    theirs, ours = single_task(SMALL, y[:, None], bounds), SparseGridGP(SMALL, y).eval()
    posterior = theirs.posterior(x, observation_noise=True)
    ours.covar_module.base_kernel.lengthscale = theirs.input_transform.coefficient
    ours.covar_module.outputscale = theirs.covar_module.outputscale * y.var()
    ours.mean_module.constant = y.mean()
    close(posterior.mean[..., 0], ours(x).mean, atol=1e-10)
    close(posterior.variance[..., 0], ours(x).variance, rtol=1e-8)


def test_single_task_gp_with_two_outputs_and_this_packages_fit(fast_path_only):
    def function(x):
        return torch.stack([wave(SMALL, x), (x.sum(-1) / 9).cos()], -1)

    model = single_task(SMALL, function(SMALL.points), SMALL.bounds, batch_shape=torch.Size([2]))
    fit(model)
    x = random_points(SMALL, 20, margin=-0.1)
    close(model.posterior(x).mean, function(x), atol=0.03)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
# SingleTaskGP builds GPyTorch's own distribution, which calls any variance below 1e-10 negative.
@pytest.mark.filterwarnings("ignore:Negative variance values")
@pytest.mark.parametrize("ready", [False, True])
def test_fitting_and_optimising_at_30_000_points(ready, fast_path_only):
    grid = SparseGrid(8, 5, **BOX)
    peak = torch.linspace(2.2, 4.4, 8, dtype=torch.float64)

    def function(x):
        return torch.exp(-((x - peak) / 7).square().sum(-1, keepdim=True))

    y = function(grid.points)
    model = SparseGridModel(grid, y) if ready else single_task(grid, y, grid.bounds)
    before = log_likelihood(model)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 15}})
    assert log_likelihood(model) > before
    for acquisition, q in [
        (PosteriorMean(model), 1),
        (LogExpectedImprovement(model, y.max()), 1),
        (qLogExpectedImprovement(model, y.max(), SobolQMCNormalSampler(torch.Size([16]))), 2),
    ]:
        options = {"num_restarts": 2, "raw_samples": 16, "retry_on_optimization_warning": False}
        x, value = optimize_acqf(acquisition, grid.bounds, q=q, options={"maxiter": 30}, **options)
        assert value > acquisition(random_points(grid, 16, q)).max()
        if isinstance(acquisition, PosteriorMean):
            close(x[0], peak, atol=0.05)


def test_the_ready_model_conditions_fantasises_and_reloads(tmp_path, monkeypatch):
    model, x = SparseGridModel(SMALL, wave(SMALL, SMALL.points)), random_points(SMALL, 4, 2)
    with monkeypatch.context() as patch:
        patch.setattr(gpytorch.models.ExactGP, "_get_test_prior_mean_and_covariances", lambda: None)
        assert model.posterior(x).rsample(torch.Size([3])).shape == (3, 4, 2, 1)
    conditioned = model.condition_on_observations(x[0], torch.tensor([[1.0], [2.0]]).double())
    close(conditioned.posterior(x[0]).mean, [[1], [2]], atol=1e-9)
    fantasies = model.fantasize(x, SobolQMCNormalSampler(torch.Size([3])))
    assert fantasies.batch_shape == (3, 4)
    close(fantasies.posterior(x).mean[..., 0], fantasies.train_targets[..., -2:], atol=1e-9)
    conditioned.save(tmp_path / "model.pt")
    loaded = SparseGridModel.load(tmp_path / "model.pt")
    loaded.load_state_dict(conditioned.state_dict())
    close(loaded.posterior(x).mean, conditioned.posterior(x).mean)


def test_the_ready_model_with_two_outputs():
    y = wave(SMALL, SMALL.points)
    model, x = SparseGridModel(SMALL, torch.stack([y, -y], 1)), random_points(SMALL, 4, 3)
    samples = SobolQMCNormalSampler(torch.Size([64]))(model.posterior(x))
    assert model.num_outputs == 2
    close(samples.std(0), model.posterior(x).variance.sqrt(), rtol=0.1)


def test_what_would_be_silently_wrong_is_refused():
    y, x = wave(SMALL, SMALL.points)[:, None], random_points(SMALL, 1)
    with pytest.raises(ValueError, match="FixedNoiseGaussianLikelihood"):
        SparseGridModel(SMALL, y).condition_on_observations(x, y[:1], noise=y[:1] ** 2)
    for use in (analysis.integral, analysis.leave_one_out, lambda model: refine(model, 200)):
        with pytest.raises(NotImplementedError, match="your own units"):
            use(single_task(SMALL, y, SMALL.bounds))
