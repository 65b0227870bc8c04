"""Models and data that several test modules use."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from gpytorch import settings
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from oracle import dense_kernel, dense_posterior
from own_models import OwnGP

from gpsparse import SparseGridGP
from gpsparse.surrogate import Prediction

FIXTURES = Path(__file__).parent / "fixtures"


def own_model(grid, y, **arguments):
    return OwnGP(grid, grid.points, y, **arguments)


BOTH_DOORS = [SparseGridGP, own_model]


def wave(grid, x):
    """A smooth function of points in the grid's box."""
    lower, upper = grid.bounds
    unit = (x - lower) / (upper - lower)
    rates = torch.linspace(3, 1, grid.dim, dtype=torch.float64)
    return torch.sin(unit @ rates + 0.3) + unit[..., 0] * unit[..., -1]


def random_points(grid, *shape, margin=0.0):
    lower, upper = grid.bounds
    unit = torch.rand(*shape, grid.dim, dtype=torch.float64) * (1 + 2 * margin) - margin
    return lower + (upper - lower) * unit


def log_likelihood(model):
    model.train()
    return model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)


def hyperparameters(model):
    """ν, λ and the output scale, as the oracles take them."""
    kernel = model.covar_module.base_kernel
    return kernel.nu, kernel.lengthscale, model.covar_module.outputscale.double()


def close(actual, expected, rtol=0.0, atol=0.0):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    torch.testing.assert_close(actual.double(), expected, rtol=rtol, atol=atol)


def relative_error(model, function, x):
    truth = function(x)
    with torch.no_grad():
        return float((model(x).mean - truth).norm() / truth.norm())


def shortened(model):
    """The model, with lengthscales short enough for float64 Cholesky to be an oracle."""
    kernel = model.covar_module.base_kernel
    kernel.lengthscale = 0.25 * (kernel.grid.bounds[1] - kernel.grid.bounds[0])
    return model


def dense_twin(model, x, noise=0.0):
    """The mean, covariance and log likelihood of the same model, by dense algebra."""
    seen = ~model.train_targets.isnan()
    inputs, y = model.train_inputs[0][seen], model.train_targets[seen]
    residuals = y - model.mean_module(inputs)
    mean, covariance, likelihood = dense_posterior(
        inputs, residuals, x, *hyperparameters(model), noise
    )
    return mean + model.mean_module(x), covariance, likelihood


def six_digits(x):
    return torch.tensor([[float(f"{value:.6g}") for value in row] for row in x], dtype=x.dtype)


def smooth(x):
    return torch.sin(4 * x[:, 0]) * torch.exp(x[:, 1] / 3) + 0.01 * x[:, 2] ** 2


def coverage(model, f, x):
    return ((model(x).mean - f(x)).abs() <= 1.96 * model(x).stddev).double().mean()


class DenseMatern(Kernel):
    """The oracle's kernel, with the parameters of a `SparseGridKernel`."""

    has_lengthscale = True

    def __init__(self, grid, nu=2.5, **arguments):
        constraint = Positive(transform=torch.exp, inv_transform=torch.log)
        super().__init__(ard_num_dims=grid.dim, lengthscale_constraint=constraint, **arguments)
        self.nu = nu

    def forward(self, x1, x2, diag=False, **_):
        matrix = dense_kernel(x1, x2, self.nu, self.lengthscale)
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


def share_random_parameters(ours, dense):
    """Give two models of one shape the same parameters, with lengthscales near a quarter."""
    for (name, mine), theirs in zip(ours.named_parameters(), dense.parameters(), strict=True):
        mine.data = 0.2 * torch.randn_like(mine) - 1.4 * ("lengthscale" in name)
        theirs.data = mine.data.clone()
    return ours, dense


def global_settings():
    classes = [*vars(settings).values(), *vars(settings.fast_computations).values()]
    return torch.get_num_threads(), {
        cls: {
            key: value for key, value in vars(cls).items() if key.startswith(("_state", "_global"))
        }
        for cls in classes
        if isinstance(cls, type)
    }


def in_threads(work, count):
    """`work(index)` for each index, on four threads that switch as often as they can."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(work, range(count)))
    finally:
        sys.setswitchinterval(interval)


class Formula:
    """A known function as a `Surrogate` with no error, to test an analysis apart from any fit."""

    history = None

    def __init__(self, inputs, f):
        x = inputs.from_uniform(
            torch.linspace(0.1, 0.9, 5).double()[:, None].expand(-1, inputs.dim)
        )
        self.inputs, self.runs, self.f = inputs, (x, f(x)), f

    def predict(self, x):
        mean = self.f(self.inputs.read(x))
        return Prediction(mean, lambda: torch.zeros_like(mean))

    def sample_paths(self, k, *, seed=None):
        return lambda x: torch.stack([self.f(x)] * k)

    def state(self):
        raise TypeError("A function is not data.")
