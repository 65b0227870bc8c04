"""Fully Bayesian hyperparameters, as in GPyTorch's Pyro tutorial."""

import pyro
import pytest
import torch
from gpytorch import settings
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import UniformPrior
from helpers import BOTH_DOORS, close, random_points, wave
from oracle import dense_posterior
from pyro.infer.mcmc import MCMC, NUTS
from pyro.infer.mcmc.util import initialize_model

from gpsparse import SparseGrid, SparseGridGP

GRID = SparseGrid(2, 2, lower=0, upper=1)
Y = wave(GRID, GRID.points)
MEAN, LENGTH = "mean_module.mean_prior", "covar_module.base_kernel.lengthscale_prior"
SCALE, NOISE = "covar_module.outputscale_prior", "likelihood.noise_prior"


def uniform(*ends):
    return UniformPrior(*torch.tensor(ends, dtype=torch.float64))


def with_priors(door, noisy, y=Y):
    likelihood = GaussianLikelihood(noise_constraint=Positive()) if noisy else None
    model = door(GRID, y, likelihood=likelihood).double()
    kernel = model.covar_module
    model.mean_module.register_prior("mean_prior", uniform(-1, 1), "constant")
    kernel.base_kernel.register_prior("lengthscale_prior", uniform(0.1, 0.5), "lengthscale")
    kernel.register_prior("outputscale_prior", uniform(1, 2), "outputscale")
    if noisy:
        likelihood.register_prior("noise_prior", uniform(0.01, 0.5), "noise")
    return model.double()


def program(model):
    with settings.fast_computations(False, False, False):
        sampled = model.pyro_sample_from_prior()
        pyro.sample("obs", sampled.likelihood(sampled(GRID.points)), obs=model.train_targets)


def dense(values, x):
    noise = values.get(NOISE, 0.0)
    mean, covariance, likelihood = dense_posterior(
        GRID.points, Y - values[MEAN], x, 2.5, values[LENGTH], values[SCALE], noise
    )
    return mean + values[MEAN], covariance.diag(), likelihood


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("door", BOTH_DOORS)
def test_the_potential_and_its_gradient(door, noisy):
    start, potential, transforms, _ = initialize_model(program, (with_priors(door, noisy),))
    free = {name: value.detach().requires_grad_() for name, value in start.items()}
    values = {name: transforms[name].inv(z) for name, z in free.items()}
    # Uniform priors add only the Jacobian of the map to their intervals.
    jacobian = sum((z.sigmoid() * (-z).sigmoid()).log().sum() for z in free.values())
    actual, expected = potential(free), -dense(values, GRID.points[:1])[2] - jacobian
    close(actual, expected, rtol=1e-9)
    for pair in zip(
        *(torch.autograd.grad(value, [*free.values()]) for value in (actual, expected))
    ):
        close(*pair, rtol=1e-7)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("door", BOTH_DOORS)
def test_the_tutorial_from_sampling_to_reloading(door, noisy):
    model, x = with_priors(door, noisy), random_points(GRID, 4)
    run = MCMC(NUTS(program, max_tree_depth=1), num_samples=3, warmup_steps=2, disable_progbar=True)
    run.run(model)
    samples = {
        name: value * (1 - torch.rand_like(value) / 1e3)
        for name, value in run.get_samples().items()
    }
    model.pyro_load_from_samples(samples)
    reloaded = with_priors(door, noisy)
    reloaded.load_strict_shapes(False)
    reloaded.load_state_dict(model.state_dict())
    for loaded, points in [(model, x), (model, x.repeat(3, 1, 1)), (reloaded, x.repeat(3, 1, 1))]:
        posterior = loaded.eval()(points)
        for index in range(3):
            mean, variance, _ = dense({name: value[index] for name, value in samples.items()}, x)
            close(posterior.mean[index], mean, atol=1e-9)
            close(posterior.variance[index], variance, rtol=1e-8)


def test_samples_are_not_mixed_up_with_outputs(fast_path_only):
    model, x = with_priors(SparseGridGP, False, torch.stack([Y, Y], 1)), random_points(GRID, 4)
    shapes = {MEAN: (2, 2), LENGTH: (2, 1, 2), SCALE: (2, 2)}
    samples = {name: 0.2 + torch.rand(shape).double() / 4 for name, shape in shapes.items()}
    samples[SCALE] += 1
    model.pyro_load_from_samples(samples)
    posterior = model.eval()(x)
    values = {MEAN: samples[MEAN][1, 0], LENGTH: samples[LENGTH][1], SCALE: samples[SCALE][1, 0]}
    close(posterior.mean[1, :, 0], dense(values, x)[0], atol=1e-9)
    close(posterior.variance[1, :, 0], dense(values, x)[1], rtol=1e-8)
