"""Posteriors and likelihoods against a dense GP in high precision."""

import math

import pytest
import torch
from helpers import BOTH_DOORS, close, hyperparameters, log_likelihood, random_points, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_operator.utils.errors import NotPSDError
from oracle import PreciseGP

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel

pytestmark = pytest.mark.usefixtures("fast_path_only")

BOX = {"lower": [-3.0, 100.0, 0.05], "upper": [5.0, 5e4, 0.15]}
MARKOV = [0.5, 1.5, 2.5, 3.5, 4.5]


def model_with(grid, nu, exponents, build=SparseGridGP, y=None):
    # Rough data keep the likelihood well conditioned: smooth data's finest surpluses are rounding.
    model = build(grid, torch.randn(len(grid), dtype=torch.float64) if y is None else y, nu=nu)
    width = grid.bounds[1] - grid.bounds[0]
    model.covar_module.base_kernel.lengthscale = width * 2 ** torch.tensor(exponents).double()
    return model


def check(model, grid, gradient=True, bits=1200):
    nu, lengthscale, scale = hyperparameters(model)
    oracle = PreciseGP(grid.points, model.train_targets, nu, lengthscale, scale.item(), bits=bits)
    x = random_points(grid, 6, margin=0.05)
    mean, covariance = oracle.predict(x)
    posterior = model.likelihood(model.eval()(x))
    close(posterior.mean, mean, rtol=1e-10, atol=1e-10)
    close(posterior.variance, covariance.diag(), rtol=1e-6)
    deviations = covariance.diag().sqrt()
    scales = deviations * deviations[:, None]
    close(posterior.covariance_matrix / scales, covariance / scales, atol=1e-6)
    likelihood = log_likelihood(model)
    close(likelihood, float(oracle.log_likelihood()), rtol=1e-6)
    if gradient:
        (actual,) = torch.autograd.grad(likelihood, model.covar_module.base_kernel.raw_lengthscale)
        expected = oracle.gradient()
        # At very short lengthscales the gradient is zero to rounding.
        close(actual[0], expected, rtol=1e-6, atol=1e-13 + 1e-9 * expected.abs().max())


@pytest.mark.parametrize("exponents", [[-8, -6, -7], [-2, 0, 1], [3, -4, 10], [40, 0, 20]])
@pytest.mark.parametrize("nu", [[0.5, 1.5, 2.5], [4.5, 3.5, 2.5]])
@pytest.mark.parametrize("rule", ["uniform", "boundary", "pairs", "leja"])
def test_mixed_smoothness_on_a_box(rule, nu, exponents):
    grid = SparseGrid(3, 3, weights=(1, 1.5, 1), penalties=(0, 0, 1), rule=rule, **BOX)
    check(model_with(grid, nu, exponents), grid)


@pytest.mark.parametrize("build", BOTH_DOORS)
def test_our_model_and_a_users_own(build):
    grid = SparseGrid(3, 2, **BOX)
    check(model_with(grid, [1.5, 2.5, 3.5], [0, 2, 5], build), grid)


@pytest.mark.parametrize("exponent", [-8, -3, 0, 12, 100])
@pytest.mark.parametrize("nu", MARKOV)
def test_one_axis_at_every_lengthscale(nu, exponent):
    grid = SparseGrid(1, 4)
    check(model_with(grid, nu, [exponent]), grid, bits=2000)


@pytest.mark.parametrize(("nu", "rule", "level"), [(0.5, "uniform", 7), (1.5, "boundary", 8)])
def test_levels_held_as_templates(nu, rule, level):
    grid = SparseGrid(2, level, weights=(1, level - 1), rule=rule)
    check(model_with(grid, [nu, 2.5], [1, 0]), grid, gradient=False, bits=200)


@pytest.mark.parametrize("exponent", [-8, 0, 100])
@pytest.mark.parametrize("nu", MARKOV)
def test_level_16_interpolates_a_function_it_can_resolve(nu, exponent):
    grid = SparseGrid(1, 16)
    model = model_with(grid, nu, [exponent], y=wave(grid, grid.points)).eval()
    x = random_points(grid, 200, margin=-0.001)
    posterior = model(x)
    close(posterior.mean, wave(grid, x), atol=1e-6 if nu == 0.5 else 1e-10)
    assert (posterior.variance > 0).all()


@pytest.mark.parametrize("nu", MARKOV[1:])
def test_level_16_has_the_variance_of_a_short_axis_with_the_same_spacing(nu):
    # Far from the ends only h / λ matters, and 127 nodes are enough to be far from them.
    long, short = SparseGrid(1, 16), SparseGrid(1, 6, lower=-(2.0**-11), upper=2.0**-11)
    x = torch.tensor([[0.3], [-0.5], [1.9]], dtype=torch.float64) * 2.0**-17
    oracle = PreciseGP(short.points, torch.zeros(127), nu, [1.0])
    variance = model_with(long, nu, [0]).eval()(x).variance
    close(variance, oracle.predict(x)[1].diag(), rtol=1e-6)


@pytest.mark.parametrize("nu", [0.3, 1.0, 2.2, 5.5, math.inf])
def test_other_smoothness(nu):
    grid = SparseGrid(2, 2, lower=1, upper=4)
    check(model_with(grid, [nu, 1.5], [-2, 0]), grid, bits=150)


@pytest.mark.parametrize("nu", [2.2, math.inf])
def test_other_smoothness_says_when_accuracy_is_lost(nu):
    model = model_with(SparseGrid(2, 6), [1.5, nu], [0, 6])
    with pytest.raises(NotPSDError, match=r"axis 1 .* level \d.*shorter lengthscale"):
        log_likelihood(model)


@st.composite
def downward_closed_sets(draw):
    dim = draw(st.integers(1, 4))
    levels = {(0,) * dim}
    for _ in range(draw(st.integers(0, 9))):
        base, axis = draw(st.sampled_from(sorted(levels))), draw(st.integers(0, dim - 1))
        new = tuple(m + (j == axis) for j, m in enumerate(base))
        parents = [tuple(m - (j == k) for j, m in enumerate(new)) for k in range(dim) if new[k]]
        if levels.issuperset(parents) and sum(new) <= 4:
            levels.add(new)
    return draw(st.permutations(sorted(levels)))


@settings(max_examples=25)
@given(levels=downward_closed_sets(), data=st.data())
def test_random_downward_closed_sets(levels, data):
    rule = data.draw(st.sampled_from(["uniform", "boundary", "pairs", "leja"]))
    grid = SparseGrid.from_levels(levels, lower=-2, upper=7, rule=rule)
    nu = [data.draw(st.sampled_from(MARKOV)) for _ in range(grid.dim)]
    exponents = [data.draw(st.integers(-5, 12)) for _ in range(grid.dim)]
    check(model_with(grid, nu, exponents), grid, gradient=False, bits=800)


@pytest.mark.parametrize("exponents", [[0, 0, 0], [6, 1, 12]])
@pytest.mark.parametrize("rows", [[0], [5, 30, 31, 62], list(range(1, 63, 3))])
def test_failed_runs_where_float64_cholesky_breaks_down(rows, exponents):
    grid = SparseGrid(3, 3, rule="pairs", **BOX)
    kernel = SparseGridKernel(grid, 3.5)
    kernel.lengthscale = (grid.bounds[1] - grid.bounds[0]) * 2.0 ** torch.tensor(exponents)
    x = torch.cat([random_points(grid, 5), grid.points[rows[:1]]])

    def model_and_oracle(y):
        y[rows] = math.nan
        model = SparseGridGP(grid, y, covar_module=kernel, missing="ignore").eval()
        return model, PreciseGP(grid.points[~y.isnan()], y[~y.isnan()], 3.5, kernel.lengthscale)

    # See docs/limits.md: means need plausible data, and likelihoods surpluses above rounding.
    model, oracle = model_and_oracle(kernel(grid.points).zero_mean_mvn_samples(1)[0].detach())
    mean, covariance = oracle.predict(x)
    close(model(x).mean, mean, atol=1e-8)
    close(model(x).variance, covariance.diag(), rtol=1e-6)
    model, oracle = model_and_oracle(wave(grid, grid.points))
    close(log_likelihood(model), float(oracle.log_likelihood()), rtol=1e-8)
