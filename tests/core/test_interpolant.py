"""The compiled path against the torch path, and when each is taken."""

import pytest
import torch
from helpers import close, dense_twin, random_points, shortened, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from torch.autograd import forward_ad, grad
from torch.autograd.functional import hessian, jacobian

from gpsparse import SparseGrid, SparseGridGP
from gpsparse.axes.cells import Cells, Packer
from gpsparse.core.cholesky import GridFactor
from gpsparse.core.interpolant import Interpolant

MARKOV = [0.5, 1.5, 2.5, 3.5, 4.5]


def both_paths(grid, nu, exponents, columns):
    """Each path's interpolant and variance. A λ with a graph rules compiled code out."""
    width = grid.bounds[1] - grid.bounds[0]
    lengthscale = width * 2 ** torch.tensor(exponents, dtype=torch.float64)
    surpluses = torch.randn(len(grid), columns, dtype=torch.float64)
    for compiled in (True, False):
        factor = GridFactor(grid.layout, nu, lengthscale.clone().requires_grad_(not compiled))
        interpolant = Interpolant(factor, surpluses)
        assert bool(interpolant.compiled) == bool(factor.compiled_variance) == compiled
        yield interpolant, lambda x, factor=factor: factor.variance(factor.axes.locate(x))


def check(grid, nu, exponents, columns=1, count=41):
    nodes = grid.points[torch.randint(len(grid), (4,))]
    near = nodes + 1e-7 * (random_points(grid, 4) - nodes)
    x = torch.cat([random_points(grid, count, margin=0.05), nodes, near]).requires_grad_()
    weights, results = torch.randn(len(x), columns, dtype=torch.float64), []
    for mean, variance in both_paths(grid, nu, exponents, columns):
        values = mean(x), variance(x)
        totals = (weights * values[0]).sum(), values[1].sum()
        results.append([*values, *(torch.autograd.grad(total, x)[0] for total in totals)])
        with torch.no_grad():
            close(mean(x), values[0], rtol=1e-13, atol=1e-13 * values[0].abs().max())
        if mean.compiled:
            together, alone = (
                mean.compiled(x.detach().numpy(), True, flag) for flag in (False, True)
            )
            for a, b in zip(together, alone):
                assert_allclose(a, b, atol=1e-10 * abs(a).max(), rtol=0)
    actual, expected = ([part.detach() for part in parts] for parts in results)
    close(actual[0], expected[0], atol=1e-11 * expected[0].abs().max())
    close(actual[1], expected[1], rtol=1e-7)
    close(actual[2], expected[2], atol=1e-9 * expected[2].abs().max() + 1e-13)
    # At a node, the slope of a variance with ν = 1/2 is one-sided, and only needs to be finite.
    assert actual[3].isfinite().all()
    scales = (expected[3].abs().amax(1) + expected[1])[:count, None]
    close(actual[3][:count] / scales, expected[3][:count] / scales, atol=1e-6)


@st.composite
def designs(draw):
    dim = draw(st.integers(1, 5))
    rule = draw(st.sampled_from(["uniform", "boundary", "pairs", "leja"]))
    weights = [draw(st.sampled_from([1, 1.5, 2, 9])) for _ in range(dim)]
    level = draw(st.integers(0, 9 if rule == "leja" else 7 - dim))
    return SparseGrid(dim, level, weights=weights, rule=rule, lower=-2, upper=5)


@settings(max_examples=40)
@given(grid=designs(), data=st.data())
def test_the_paths_agree_on_random_problems(grid, data):
    nu = [data.draw(st.sampled_from(MARKOV)) for _ in range(grid.dim)]
    exponents = [data.draw(st.integers(-8, 20)) for _ in range(grid.dim)]
    check(grid, nu, exponents, data.draw(st.integers(1, 3)), data.draw(st.integers(1, 70)))


@pytest.mark.parametrize("exponent", [-20, -9, 0, 100])
@pytest.mark.parametrize("nu", [0.5, 1.5, 4.5])
def test_the_paths_agree_on_fine_levels_at_any_lengthscale(nu, exponent):
    check(SparseGrid(2, 9, weights=(1, 4)), [nu, 2.5], [exponent, 0], columns=2)


@pytest.mark.parametrize(("rule", "level"), [("uniform", 14), ("boundary", 16)])
def test_the_paths_agree_on_blocks_with_two_fine_levels(rule, level):
    check(SparseGrid(2, level, rule=rule), [0.5, 1.5], [-1, 0])


def test_the_paths_agree_in_many_dimensions():
    grid = SparseGrid(300, 7, penalties=torch.arange(1, 301).log2().ceil())
    check(grid, [2.5] * 300, grid.layout.penalties.tolist())


def test_the_paths_agree_on_nodes_of_your_own():
    rule = [[0.1], [-0.2, 0.4], [-0.5, -0.45, 0.3], torch.linspace(-0.41, 0.47, 40)]
    check(SparseGrid(2, 4, weights=(1.3, 1.3), rule=rule), [1.5, 2.5], [-1, 2], columns=2)


@pytest.fixture
def model():
    grid = SparseGrid(2, 3, lower=1, upper=3)
    return shortened(SparseGridGP(grid, wave(grid, grid.points))).eval()


def bound(posterior):
    return (posterior.mean + posterior.variance).sum()


def dense_bound(model, x):
    mean, covariance, _ = dense_twin(model, x)
    return (mean + covariance.diag()).sum()


def test_values_and_gradients_in_x_need_no_basis_in_torch(model, monkeypatch):
    monkeypatch.delattr(Cells, "locate")
    x = random_points(model.grid, 5).requires_grad_()
    close(*(grad(total, x)[0] for total in (bound(model(x)), dense_bound(model, x))), atol=1e-10)


def test_a_gradient_in_x_can_be_differentiated_in_everything(model):
    x, results = random_points(model.grid, 5).requires_grad_(), []
    for total in (bound(model(x)), dense_bound(model, x)):
        (slope,) = grad(total, x, create_graph=True)
        parts = grad(slope.square().sum(), [x, *model.parameters()])
        results.append(torch.cat([part.flatten() for part in parts]))
    close(*results, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("derivative", [jacobian, hessian])
def test_jacobians_and_hessians(model, derivative, vectorize, frozen):
    x = random_points(model.requires_grad_(not frozen).grid, 3)
    actual = derivative(lambda x: bound(model(x)), x, vectorize=vectorize)
    close(actual, derivative(lambda x: dense_bound(model, x), x), atol=1e-9)


class Marked(torch.Tensor):
    pass


# Torch scripts some of its forward-mode rules when they are first needed.
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_compiled_code_steps_aside_for_forward_mode_and_for_a_subclass():
    grid = SparseGrid(2, 3)
    x, other = random_points(grid, 2, 5)
    for function in next(both_paths(grid, [1.5, 2.5], [0, 1], 1)):
        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(function(forward_ad.make_dual(x, other))).tangent
        close(tangent, (jacobian(function, x) * other).sum((-1, -2)), atol=1e-10)
        result = function(x.as_subclass(Marked))
        assert type(result) is Marked
        close(result.as_subclass(torch.Tensor), function(x), atol=1e-12)


def test_the_gradient_at_a_node_survives_a_first_basis_function_that_is_mere_rounding():
    grid = SparseGrid(2, 5)
    model = SparseGridGP(grid, torch.randn(len(grid), dtype=torch.float64)).eval()
    model.covar_module.base_kernel.lengthscale = 2.0**-8
    x = grid.points.clone().requires_grad_()
    (expected,) = grad(dense_twin(model, x)[0].sum(), x)
    for create_graph in (False, True):
        close(grad(model(x).mean.sum(), x, create_graph=create_graph)[0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("grid", "nu"),
    [
        (SparseGrid(3, 9, weights=(1, 2, 99)), [0.5, 4.5, 2.5]),
        (SparseGrid(2, 8, rule="boundary", weights=(1, 3)), [1.5, 3.5]),
        (SparseGrid(4, 5, rule="leja", penalties=(0, 0, 2, 3)), [2.5] * 4),
    ],
)
def test_compiled_covariances_equal_those_of_torch(grid, nu):
    factor = GridFactor(grid.layout, nu, torch.full((grid.dim,), 0.4, dtype=torch.float64))
    anchors = 1.2 * torch.rand(40, grid.dim, dtype=torch.float64) - 0.6
    # Points beside the anchors share even the finest cells with them.
    x = torch.cat([anchors[:20] + 3e-4 * torch.randn(20, grid.dim), -anchors[:5]]).requires_grad_()
    expected = factor.covariance(factor.axes.locate(x[None]), factor.axes.locate(anchors[None]))[0]
    weights = torch.randn_like(expected)
    (slopes,) = torch.autograd.grad(expected, x, weights)
    compiled, expected = factor.compiled_covariance(anchors), expected.detach()
    values, gradients = map(torch.from_numpy, compiled(x.detach().numpy(), with_gradients=True))
    close(values, expected, atol=1e-10 * float(expected.abs().max()))
    close((weights[..., None] * gradients).sum(1), slopes, atol=1e-8 * float(slopes.abs().max()))
    assert (compiled(x.detach().numpy())[0] == values.numpy()).all()


def test_axes_with_equal_lengthscales_are_factorised_once():
    grid = SparseGrid(4, 8, lower=[0, 0, 1e6, 0], upper=[1, 4, 1e6 + 1, 1], weights=(1, 1, 1, 1.1))
    lengthscale = torch.tensor([0.5, 2, 0.5, 0.7], dtype=torch.float64)
    shared = GridFactor(grid.layout, [1.5] * 4, lengthscale)
    apart = GridFactor(grid.layout, [1.5] * 4, lengthscale.clone().requires_grad_())
    assert [len(each.axes.groups[0].distinct.log_pivots) for each in (shared, apart)] == [2, 4]
    assert [len(each.axes.fine[0, 8].templates.log_rate) for each in (shared, apart)] == [3, 7]

    y, x = wave(grid, grid.points)[:, None], random_points(grid, 50)
    for results in (
        lambda factor: Interpolant(factor, factor.hierarchize(y))(x),
        lambda factor: factor.variance(factor.axes.locate(x)),
        lambda factor: factor.log_pivots,
    ):
        close(results(shared), results(apart).detach(), rtol=1e-8)


@pytest.mark.parametrize("nu", MARKOV)
@pytest.mark.parametrize("rule", ["uniform", "pairs"])
def test_many_short_axes_are_evaluated_from_power_series(rule, nu):
    grid = SparseGrid(43, 7, penalties=[5] * 16 + [6] * 22 + [7] * 5, rule=rule)
    exponents = grid.penalties + torch.rand(43)
    (mean, variance), expected = both_paths(grid, [nu] * 43, exponents.tolist(), 2)
    axes = GridFactor(grid.layout, [nu] * 43, 2**exponents).axes
    assert all((axes.series(Packer(), kind)["terms"] > 0).all() for kind in (False, True))
    for x in (random_points(grid, 70), random_points(grid, 9, margin=0.3)):
        exact = expected[0](x).detach()
        close(mean(x), exact, atol=1e-11 * exact.abs().max())
        close(variance(x), expected[1](x).detach(), rtol=1e-8)


@pytest.mark.parametrize("nu", MARKOV)
@pytest.mark.parametrize(("rule", "exponent"), [("uniform", -12), ("uniform", 60), ("boundary", 0)])
def test_fine_levels_with_one_prefix_become_one_local_sum(rule, exponent, nu):
    grid = SparseGrid(2, 11, weights=(1, 2), rule=rule)
    (mean, _), (expected, _) = both_paths(grid, [nu, 1.5], [exponent, 0], 2)
    x = random_points(grid, 200, margin=1e-3).requires_grad_()
    values, exact = mean(x), expected(x)
    close(values.detach(), exact.detach(), atol=1e-10 * float(exact.detach().abs().max()))
    slopes, exact = (grad(each.sum(), x)[0] for each in (values, exact))
    close(slopes, exact, atol=1e-9 * float(exact.abs().max()))
