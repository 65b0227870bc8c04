"""Derivatives of any order, and torch's transforms: right, or refused."""

import pytest
import torch
from helpers import BOTH_DOORS, close, dense_twin, random_points, shortened, wave
from oracle import dense_kernel
from torch.autograd import forward_ad
from torch.autograd.functional import hessian, jacobian

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel

GRID = SparseGrid(2, 2, lower=0, upper=2)
Y = wave(GRID, GRID.points)


def summary(model, x):
    posterior = model.likelihood(model(x))
    return posterior.mean + posterior.variance


def dense_summary(model, x):
    mean, covariance, _ = dense_twin(model, x)
    return mean + covariance.diag()


@pytest.mark.parametrize("door", BOTH_DOORS)
def test_mixed_derivatives_in_points_and_hyperparameters(door, fast_path_only):
    model, x = shortened(door(GRID, Y)).double().eval(), random_points(GRID, 3).requires_grad_()

    def derivatives(function):
        value = function(model, x).sum()
        (slope,) = torch.autograd.grad(value, x, create_graph=True)
        model.zero_grad()
        (value + slope.square().sum()).backward()
        return [part.grad for part in model.parameters()]

    for actual, expected in zip(derivatives(summary), derivatives(dense_summary)):
        close(actual, expected, rtol=1e-8)


@pytest.mark.parametrize("nu", [2.5, 3.0])
def test_the_variance_has_its_curvature_at_every_run(nu):
    extra = random_points(GRID, 8)
    model = shortened(SparseGridGP(GRID, Y, nu=nu)).eval()
    model = model.get_fantasy_model(extra, wave(GRID, extra))
    x, step = torch.cat([GRID.points, extra]), torch.tensor([1e-4, 0], dtype=torch.float64)
    curvature = hessian(lambda x: model(x).variance.sum(), x)[:, 0, :, 0].diag()
    rise = sum(model(x + h).variance for h in (step, -step))
    close(curvature, rise.detach() / 1e-8, rtol=1e-2)


@pytest.mark.parametrize("extra", [False, True])
@pytest.mark.parametrize("door", BOTH_DOORS)
def test_derivatives_at_a_run(door, extra):
    model, x = shortened(door(GRID, Y)).double().eval(), GRID.points[2:3].clone()
    if extra:
        model(x := random_points(GRID, 1))
        model = model.get_fantasy_model(x, wave(GRID, x))
    steps = 1e-6 * torch.eye(2, dtype=torch.float64)

    def total(x):
        return summary(model, x).sum()

    def differences(function):
        return torch.stack([function(x + h) - function(x - h) for h in steps]) / 2e-6

    close(jacobian(total, x)[0], differences(lambda x: dense_summary(model, x).sum()), atol=1e-7)
    curvature = differences(lambda x: jacobian(lambda x: dense_summary(model, x).sum(), x)[0])
    close(hessian(total, x)[0, :, 0], curvature, atol=1e-3)
    for spread in (
        lambda p: p.stddev,
        lambda p: p.variance.sqrt(),
        lambda p: p.confidence_region()[1],
        lambda p: p.rsample(),
    ):
        value = spread(model.likelihood(model(x.requires_grad_()))).sum()
        gradients = torch.autograd.grad(value, [x, *model.parameters()], materialize_grads=True)
        assert all(part.isfinite().all() for part in gradients)


class Served(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x):
        return summary(self.model, x)


def forward_mode(f, x):
    with forward_ad.dual_level():
        return f(forward_ad.make_dual(x, x))


TRANSFORMS = {
    "jacrev": lambda f, x: torch.func.jacrev(f)(x),
    "jacfwd": lambda f, x: torch.func.jacfwd(f)(x),
    "vmap": lambda f, x: torch.func.vmap(f)(x[:, None]),
    "forward mode": forward_mode,
    "trace": torch.jit.trace,
    "export": lambda f, x: torch.export.export(f, (x,)),
}


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning", "ignore:likelihood.num_data"
)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_transforms_are_refused_with_a_way_out(transform):
    served, x = Served(SparseGridGP(GRID, Y).eval()), random_points(GRID, 3)
    expected = served(x)
    with pytest.raises(NotImplementedError, match=r"gpsparse does not.*predictor"):
        TRANSFORMS[transform](served, x)
    close(served(x), expected)


def test_the_likelihood_is_refused_under_torch_func():
    kernel = SparseGridKernel(GRID).double()

    def logdet(parameters):
        return torch.func.functional_call(kernel, parameters, GRID.points).logdet()

    with pytest.raises(NotImplementedError, match=r"torch\.autograd\.functional"):
        torch.func.grad(logdet)(dict(kernel.named_parameters()))


def test_off_its_design_the_kernel_is_an_ordinary_one_under_torch_func():
    kernel, x, z = SparseGridKernel(GRID).double(), random_points(GRID, 3), random_points(GRID, 3)
    expected = jacobian(lambda x: dense_kernel(x, z, 2.5, kernel.lengthscale), x)
    close(torch.func.jacrev(lambda x: kernel(x, z).to_dense())(x), expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("door", BOTH_DOORS)
def test_compile_follows_new_points_and_hyperparameters(door, fast_path_only):
    model = shortened(door(GRID, Y)).double().eval()
    compiled = torch.compile(Served(model), backend="eager")
    for length in (0.4, 0.6):
        model.covar_module.base_kernel.lengthscale, x = length, random_points(GRID, 3)
        close(compiled(x), dense_summary(model, x), atol=1e-10)


def test_a_vectorised_jacobian():
    model, x = shortened(SparseGridGP(GRID, Y)).eval(), random_points(GRID, 3)
    expected = jacobian(lambda x: dense_summary(model, x), x)
    close(jacobian(lambda x: summary(model, x), x, vectorize=True), expected, atol=1e-9)
