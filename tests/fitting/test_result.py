import copy
import math
import pickle
import threading

import gpytorch
import pytest
import torch
from helpers import BOTH_DOORS, close, own_model
from oracle import dense_posterior
from own_models import OwnGP
from simulators import BOREHOLE

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel, fit
from gpsparse.fitting import result as result_module

GRID = SparseGrid(3, 3, lower=0, upper=[1, 2, 4])
WIDTH = GRID.bounds[1]


def prior_draws(grid, exponents, *shape, nu=1.5):
    kernel = SparseGridKernel(grid, nu).requires_grad_(False)
    kernel.lengthscale = 2 ** torch.as_tensor(exponents).double() * grid.bounds.diff(dim=0)
    root = kernel(grid.points).evaluate_kernel().root_decomposition().root
    return root @ torch.randn(len(grid), *shape, dtype=torch.float64)


def dense_errors(model, noisy, log_prior=lambda lengthscale: 0):
    """From the Hessian of the dense likelihood in all hyperparameters, none of them profiled."""
    seen = ~model.train_targets.isnan()

    def log_density(v):
        lengthscale = (2 ** v[:3] * WIDTH)[None]
        x, y, noise = GRID.points[seen], model.train_targets[seen] - v[3], v[-1].exp() * noisy
        likelihood = dense_posterior(x, y, x[:1], 1.5, lengthscale, v[4].exp(), noise)[2]
        return likelihood + log_prior(lengthscale)

    parts = [
        (model.covar_module.base_kernel.lengthscale / WIDTH).log2(),
        model.mean_module.constant,
        model.covar_module.outputscale.log(),
        *[model.likelihood.noise.log()] * noisy,
    ]
    point = torch.cat([part.detach().flatten() for part in parts])
    return (-torch.autograd.functional.hessian(log_density, point)).inverse().diag()[:3].sqrt()


@pytest.mark.parametrize("case", ["plain", "own", "failed", "noisy", "prior"])
def test_errors_match_the_dense_hessian(case):
    y, arguments, priors = prior_draws(GRID, [-1, 0, -1]), {}, []
    if case == "failed":
        y[[3, 40]], arguments = math.nan, {"missing": "ignore"}
    if case == "noisy":
        y += 0.05 * torch.randn_like(y)
        arguments = {"likelihood": gpytorch.likelihoods.GaussianLikelihood()}
    model = (own_model if case == "own" else SparseGridGP)(GRID, y, nu=1.5, **arguments)
    if case == "prior":
        prior = gpytorch.priors.LogNormalPrior(0.0, 0.2)
        model.covar_module.base_kernel.register_prior("lengthscale_prior", prior, "lengthscale")
        priors = [lambda lengthscale: prior.log_prob(lengthscale).sum()]
    result = fit(model, safeguards=False)
    close(result.standard_errors, dense_errors(model, case == "noisy", *priors), rtol=2e-3)
    assert result.flags == ("", "", "")
    assert f" {result.standard_errors[1]:.2g} " in repr(result).splitlines()[2]


def test_errors_are_calibrated_over_draws_from_the_prior():
    truth = torch.tensor([0.0, 1.0, 2.0])
    results = [fit(SparseGridGP(GRID, y, nu=1.5)) for y in prior_draws(GRID, truth, 12).T]
    scores = torch.stack([(r.exponents - truth) / r.standard_errors for r in results])
    assert 0.65 < scores.square().mean().sqrt() < 1.5


def test_rounding_in_the_finest_surpluses_does_not_pass_for_a_flat_likelihood():
    """So smooth a function has a jagged likelihood. Its errors still fall as 1 / √N."""

    def errors(level):
        grid = SparseGrid(8, level, **BOREHOLE.box)
        result = fit(SparseGridGP(grid, BOREHOLE.function(grid.points)))
        assert not any(result.flags)
        return result.standard_errors * len(grid) ** 0.5

    ratios = errors(5) / errors(4)
    assert ((ratios > 0.5) & (ratios < 2)).all()


def test_outputs_with_their_own_lengthscales_report_the_shortest():
    y = torch.stack([prior_draws(GRID, [-1, 2, 0]), prior_draws(GRID, [1, -1, 2])], 1)
    batch = {"batch_shape": torch.Size([2])}
    kernel = gpytorch.kernels.ScaleKernel(SparseGridKernel(GRID, 1.5, **batch), **batch)
    both = fit(SparseGridGP(GRID, y, covar_module=kernel), safeguards=False).standard_errors
    first, second = (fit(SparseGridGP(GRID, v, nu=1.5), safeguards=False) for v in y.T)
    close(
        both, [first.standard_errors[0], second.standard_errors[1], first.standard_errors[2]], 1e-2
    )


def test_axes_without_an_estimate_are_flagged():
    grid = SparseGrid(3, 3, penalties=[0, 0, 9])
    result = fit(SparseGridGP(grid, (4 * grid.points[:, 0]).sin()))
    assert result.flags[1:] == ("upper bound", "not identified")
    assert result.standard_errors[1].isnan() and result.standard_errors[2] == math.inf
    assert repr(result).splitlines()[2].split()[4] == "-"

    model = SparseGridGP(GRID, prior_draws(GRID, [0, 0, 0]))
    model.covar_module.base_kernel.requires_grad_(False)
    assert fit(model).standard_errors.isnan().all()


def test_a_flat_likelihood_is_flagged_and_spoils_no_other_axis():
    y = prior_draws(GRID, [-1, 0, 14])
    y += 0.1 * torch.randn_like(y)
    noise = torch.full_like(y, 1e-2)
    model = SparseGridGP(
        GRID, y, nu=1.5, likelihood=gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
    )
    model.covar_module.base_kernel.lengthscale = WIDTH * torch.tensor([1, 1, 2**11])
    result = fit(model)
    assert result.flags == ("", "", "not determined")
    assert result.standard_errors[2] == math.inf and (result.standard_errors[:2] < 1).all()


@pytest.mark.parametrize("door", BOTH_DOORS)
def test_errors_wait_until_asked_and_belong_to_the_fit(door, monkeypatch):
    y = prior_draws(GRID, [0, 1, 0])
    expected = fit(door(GRID, y.clone(), nu=1.5)).standard_errors
    model = door(GRID, y, nu=1.5)
    with monkeypatch.context() as patch:
        patch.delattr(result_module, "_standard_errors")
        result = fit(model)
    model.train_targets.normal_()
    fit(model, nu=2.5)
    model.float().requires_grad_(False)
    state = copy.deepcopy(model.state_dict())
    with torch.inference_mode():
        close(result.standard_errors, expected, rtol=1e-9)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)


def test_a_result_pickles_though_its_model_does_not():
    class Local(OwnGP):
        pass

    model = Local(GRID, GRID.points, prior_draws(GRID, [0, 1, 0]), nu=1.5)
    model.handles = [threading.Lock()]
    result = fit(model)
    copied = pickle.loads(pickle.dumps(result))
    assert repr(copied) == repr(result) and copied.standard_errors.equal(result.standard_errors)


def test_costly_errors_are_computed_only_on_request(monkeypatch):
    monkeypatch.setattr(result_module, "_FEW_VARIABLES", 2)
    result = fit(SparseGridGP(GRID, prior_draws(GRID, [0, 1, 0]), nu=1.5))
    assert "read `standard_errors`" in repr(result)
    with pytest.raises(RuntimeError, match="before pickling"):
        _ = pickle.loads(pickle.dumps(result)).standard_errors
    assert result.standard_errors.isfinite().all() and "read `" not in repr(result)
