import copy

import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.utils.warnings import NumericalWarning
from helpers import (
    BOTH_DOORS,
    close,
    log_likelihood,
    own_model,
    random_points,
    relative_error,
    wave,
)
from simulators import ENGINEERING, OTL_CIRCUIT, PISTON, WING_WEIGHT

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel, analysis, fit
from gpsparse.fitting.fit import rounding_deviation

GRID = SparseGrid(3, 4)
Y = wave(GRID, GRID.points)


def prior_draw(grid, nu, exponents):
    kernel = SparseGridKernel(grid, nu)
    kernel.lengthscale = 2 ** torch.tensor(exponents, dtype=torch.float64)
    return 3 * kernel(grid.points).zero_mean_mvn_samples(1)[0].detach()


@pytest.mark.parametrize(
    ("level", "nu", "exponents"),
    [(7, 0.5, [-2, 0, 1]), (5, 1.5, [-1, 0.5, 2, 3, 0]), (4, 2.5, [0, 1, 2, 3, -1, 4, 0.5, 2])],
)
def test_recovers_lengthscales_and_smoothness(level, nu, exponents, fast_path_only):
    grid = SparseGrid(len(exponents), level)
    result = fit(SparseGridGP(grid, prior_draw(grid, nu, exponents)), nu=[0.5, 1.5, 2.5, 3.5])
    assert result.converged and set(result.nu) == {nu} and not any(result.flags)
    close(result.exponents, exponents, atol=0.5)


def test_smoothness_per_axis():
    grid, nu = SparseGrid(3, 6), (2.5, 0.5, 1.5)
    model = SparseGridGP(grid, prior_draw(grid, nu, [0, 1, -1]))
    assert (
        fit(model, nu=[0.5, 1.5, 2.5], per_axis=True).nu == nu == model.covar_module.base_kernel.nu
    )


@pytest.mark.parametrize("door", BOTH_DOORS)
def test_it_is_a_maximum_of_gpytorchs_own_likelihood(door):
    model = door(GRID, prior_draw(GRID, 2.5, [-1, 0, 1]))
    result = fit(model)
    assert not model.training
    likelihood = log_likelihood(model)
    close(likelihood, result.log_likelihood, rtol=1e-9)
    for gradient in torch.autograd.grad(likelihood, list(model.covar_module.parameters())):
        assert gradient.abs().max() < 0.05


def test_the_adam_loop_reaches_the_same_maximum():
    y = prior_draw(GRID, 2.5, [-1, 0, 1])
    model = SparseGridGP(GRID, y)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.2)
    for _ in range(400):
        optimiser.zero_grad()
        (-mll(model(GRID.points), y)).backward()
        optimiser.step()
    close(log_likelihood(model), fit(SparseGridGP(GRID, y)).log_likelihood, atol=1)


def test_priors_constraints_and_frozen_parameters():
    def fitted(**arguments):
        model = own_model(GRID, Y, kernel=ScaleKernel(SparseGridKernel(GRID, **arguments)))
        model.mean_module.raw_constant.requires_grad_(False)
        result = fit(model)
        assert model.mean_module.constant == 0
        return result

    close(
        fitted(lengthscale_prior=gpytorch.priors.NormalPrior(0.7, 1e-4)).lengthscale,
        [0.7] * 3,
        atol=1e-3,
    )
    result = fitted(lengthscale_constraint=gpytorch.constraints.Interval(0.1, 0.5))
    assert result.flags == ("upper bound",) * 3 and (result.lengthscale <= 0.5).all()


def test_units_do_not_matter():
    other = SparseGrid(3, 4, lower=[0, -5e6, 1], upper=[1e-6, 1e7, 3])
    plain, scaled = SparseGridGP(GRID, Y), SparseGridGP(other, 1e12 * (Y + 30))
    close(fit(scaled).exponents, fit(plain).exponents, atol=0.02)
    x = random_points(GRID, 20)
    mapped = other.bounds[0] + (x + 0.5) * (other.bounds[1] - other.bounds[0])
    close(scaled(mapped).mean / 1e12 - 30, plain(x).mean, atol=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.sin(3 * x[:, 0]) * x[:, 2].exp(),
        lambda x: 2 * x[:, 1] + torch.sin(3 * x[:, 0]) * x[:, 2].exp(),
        lambda x: 1 + x.sum(1),
    ],
    ids=["inert input", "linear input", "linear"],
)
def test_awkward_functions(function):
    model, x = SparseGridGP(GRID, function(GRID.points)), random_points(GRID, 500)
    fit(model)
    errors, posterior = model(x).mean - function(x), model(x)
    assert errors.std() < 2e-3 * function(x).std()
    assert (errors.abs() < 1.96 * posterior.stddev + 1e-6).double().mean() > 0.8
    assert posterior.stddev.median() < 0.02 * function(x).std()


@pytest.mark.parametrize("offset", [1e6, 1e10])
def test_a_large_offset_costs_no_accuracy(offset):
    plain, shifted, x = (
        SparseGridGP(GRID, Y),
        SparseGridGP(GRID, Y + offset),
        random_points(GRID, 500),
    )
    fit(plain), fit(shifted)
    errors = plain(x).mean - wave(GRID, x), shifted(x).mean - offset - wave(GRID, x)
    assert errors[1].norm() < 1.5 * errors[0].norm()


@pytest.mark.parametrize("value", [0.0, -4.2])
def test_constant_outputs(value):
    model = SparseGridGP(GRID, torch.full_like(Y, value))
    assert fit(model).flags == ("not identified",) * 3
    posterior = model(random_points(GRID, 5))
    close(posterior.mean, [value] * 5, atol=1e-14)
    assert posterior.stddev.max() < 1e-14


def rounded(y, digits=6):
    return torch.tensor([float(f"{value:.{digits}g}") for value in y], dtype=torch.float64)


def test_rounding_is_read_from_the_digits():
    y = 100 + 5 * torch.rand(2000, dtype=torch.float64)
    for spoilt in (rounded(y), y.float().double(), y.round(decimals=2)):
        close(torch.tensor(rounding_deviation(spoilt)), (spoilt - y).std(), rtol=0.05)
    assert rounding_deviation(y) == rounding_deviation(GRID.points.square().sum(1)) == 0


@pytest.mark.parametrize(
    ("simulator", "spoil", "loss"),
    [
        (OTL_CIRCUIT, rounded, 1.25),
        (OTL_CIRCUIT, torch.Tensor.float, 1.1),
        (WING_WEIGHT, rounded, 3),
        (WING_WEIGHT, torch.Tensor.float, 1.25),
    ],
)
def test_rounded_outputs(simulator, spoil, loss):
    grid = SparseGrid(len(simulator.names), 4, **simulator.box)
    y = simulator.function(grid.points)
    clean, spoilt = SparseGridGP(grid, y), SparseGridGP(grid, spoil(y))
    assert fit(clean).rounding == 0
    fit(spoilt)
    assert simulator.error(spoilt) < loss * simulator.error(clean)


@pytest.mark.parametrize(("name", "ratio"), list(zip(ENGINEERING, [0.45, 0.9, 0.45, 0.12])))
def test_fitting_helps_on_every_design(name, ratio):
    simulator = ENGINEERING[name]
    dim = len(simulator.names)
    grids = [SparseGrid(dim, level, **simulator.box) for level in (1, 2, 3, 4)]
    grids.append(SparseGrid(dim, 4, weights=torch.linspace(1, 1.6, dim), **simulator.box))
    for grid in grids:
        model = SparseGridGP(grid, simulator.function(grid.points)).eval()
        unfitted = simulator.error(model)
        fit(model)
        assert simulator.error(model) <= ratio * unfitted


def test_the_safeguard_on_lengthscales_is_reported_and_can_be_turned_off():
    grid = SparseGrid(7, 4, **PISTON.box)
    guarded, plain = (SparseGridGP(grid, PISTON.function(grid.points)) for _ in range(2))
    results = fit(guarded), fit(plain, safeguards=False)
    assert "held at width" in results[0].flags and not any(results[1].flags)
    assert results[1].log_likelihood > results[0].log_likelihood
    assert PISTON.error(guarded) < PISTON.error(plain)


def test_several_outputs_and_failed_runs():
    def function(x):
        return torch.stack([wave(GRID, x), 1e6 + 1e4 * x.sum(1).cos(), 0 * x[:, 0] + 2], 1)

    y = function(GRID.points)
    y[[0, 17], 0] = torch.nan
    model, x = SparseGridGP(GRID, y, missing="ignore"), random_points(GRID, 200)
    fit(model)
    errors = (model(x).mean - function(x)).square().mean(0).sqrt()
    assert (errors < torch.tensor([5e-3, 50, 1e-14])).all()


@pytest.mark.parametrize("nu", [2.0, float("inf")])
def test_other_smoothness_stays_where_it_is_accurate(nu):
    grid = SparseGrid(2, 3, rule="pairs")
    model = SparseGridGP(grid, wave(grid, grid.points), nu=nu)
    fit(model)
    assert relative_error(model, lambda x: wave(grid, x), random_points(grid, 100)) < 0.05


def test_powers_of_two_and_the_next_design():
    grid = SparseGrid(4, 5, penalties=(0, 0, 0, 9), upper=1.5)
    model = SparseGridGP(grid, prior_draw(grid, 2.5, [0, 2, 4, 10]))
    result = fit(model, powers_of_two=True, names="abcd")
    close(result.exponents, [-1, 1, 3, 9], atol=1e-12)
    assert result.flags == ("", "", "", "not identified")
    error = f"{result.standard_errors[1]:.2g}"
    assert repr(result).splitlines()[2].split() == ["b", "2.5", "4", "1.00", error, "0", "1"]
    finer = result.next_grid(max_points=500)
    assert finer.penalties.tolist() == [0, 1, 3, 9] and torch.equal(finer.bounds, grid.bounds)


def test_scans():
    model = SparseGridGP(GRID, prior_draw(GRID, 2.5, [-1, 0, 2]))
    result = fit(model, powers_of_two=True)
    state = copy.deepcopy(model.state_dict())
    line, plane = (analysis.scan_penalties(model, axes, range(-2, 4)) for axes in (2, (0, 2)))
    assert line.penalties[line.log_likelihood.argmax()] == 2
    close(plane.log_likelihood[1], line.log_likelihood, rtol=1e-9)
    for axes in (0.7, (0, 1.5), -1):
        with pytest.raises(ValueError, match="from 0 to"):
            analysis.scan_penalties(model, axes)
    close(line.log_likelihood.max(), result.log_likelihood, rtol=1e-9)
    assert all(torch.equal(value, state[key]) for key, value in model.state_dict().items())
    assert not model.training


def test_a_failed_fit_leaves_the_model_as_it_was():
    prior = gpytorch.priors.UniformPrior(50.0, 60.0, validate_args=False)
    model = own_model(GRID, Y, kernel=ScaleKernel(SparseGridKernel(GRID, lengthscale_prior=prior)))
    state = copy.deepcopy(model.state_dict())
    with pytest.raises(RuntimeError, match="the model is as it was"):
        fit(model, nu=[1.5])
    assert model.training
    for key, value in model.state_dict().items():
        assert value.dtype == state[key].dtype and torch.equal(value, state[key])


def test_running_out_of_iterations_is_reported():
    with pytest.warns(NumericalWarning, match="did not converge"):
        assert "NOT converged" in repr(fit(SparseGridGP(GRID, Y), max_iterations=1))


def test_rounding_is_per_output_and_belongs_to_the_targets(tmp_path):
    smooth = torch.exp(0.3 * GRID.points.sum(1))
    model = SparseGridGP(GRID, torch.stack([smooth.round(decimals=3), smooth**2], 1), nu=3.5)
    assert fit(model).rounding > 0
    close(model(GRID.points).mean[:, 1], smooth**2, atol=1e-10)
    model.save(tmp_path / "model.pt")
    close(SparseGridGP.load(tmp_path / "model.pt")(GRID.points).mean, model(GRID.points).mean)
    other = torch.stack([Y, Y], 1)
    close(model.with_data(GRID, other)(GRID.points).mean, other, atol=1e-9)
    model.set_train_data(targets=other)
    close(model(GRID.points).mean, other, atol=1e-9)


def test_a_constant_that_the_mean_cannot_absorb():
    model = SparseGridGP(GRID, torch.full_like(Y, 3), mean_module=gpytorch.means.ZeroMean())
    fit(model)
    posterior = model(random_points(GRID, 50))
    assert ((posterior.mean - 3).abs() < 3 * posterior.stddev).all()
    assert posterior.stddev.max() < 1e-4


def test_noise_that_stops_on_its_constraint_is_reported():
    model = SparseGridGP(GRID, 1e-4 * Y, likelihood=gpytorch.likelihoods.GaussianLikelihood())
    assert "noise is on its lower bound" in repr(fit(model))
