"""The Matérn correlation, its Markov form and its quadrature, against high precision."""

import math

import numpy as np
import pytest
import torch
from helpers import close
from oracle import conditional, correlation, dense_kernel, mp, rounded, state_covariance

from gpsparse.axes import matern

ORDERS = [0, 1, 2, 4]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("nu", [*matern.MARKOV_SMOOTHNESS, 0.3, 2.2, 5.5, 200.5, math.inf])
def test_the_correlation_and_its_slope(nu):
    mp.prec, lags = 120, [-2.5, -1e-3, 0.4, 6.0]
    x, step = tensor(lags).requires_grad_(), mp.mpf(2) ** -50
    here, ahead = (
        np.array([correlation(nu, abs(h + lag)) for lag in lags]) for h in (mp.zero, step)
    )
    values = matern.matern(nu, x)
    close(values, rounded(here), rtol=1e-12)
    close(torch.autograd.grad(values.sum(), x)[0], rounded((ahead - here) / step), rtol=1e-10)
    close(matern.matern(nu, tensor([0, 1e30])), [1, 0])


@pytest.mark.parametrize("nu", [1.5, 4.5, 3.3])
def test_the_curvature_at_zero(nu):
    curvature = torch.autograd.functional.hessian(lambda x: matern.matern(nu, x), tensor(0.0))
    close(curvature, -nu / (nu - 1), rtol=1e-13)


def test_a_derivative_that_the_bessel_form_lacks_is_refused():
    with pytest.raises(RuntimeError, match="need a larger ν"):
        torch.autograd.functional.hessian(lambda x: matern.matern(0.7, x), tensor(0.3))


def test_the_kernel_is_a_product_over_the_axes():
    x, nu, lengthscale = torch.rand(4, 3).double(), [0.5, 2.5, 1.5], tensor([[0.3, 1, 4]])
    actual = matern.correlation(x[:, None], x, nu, lengthscale)
    close(actual, dense_kernel(x, x, nu, lengthscale), rtol=1e-14)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("rate", [1e-6, 2.0, 40.0])
def test_the_transition_and_its_noise_follow_from_the_kernel(order, rate):
    size, gap, c = order + 1, tensor([0.3]), tensor([[rate]])
    joint = state_covariance(order, rate, [0, 0.3])
    transition, noise = map(rounded, conditional(joint, range(size), range(size, 2 * size)))

    terms = matern.taylor_terms(order, gap)
    actual = matern.advance(terms * math.exp(-rate * 0.3), torch.eye(size).double())
    close(actual, transition, rtol=1e-13, atol=1e-100)

    intensity = math.exp(matern.log_intensity(order, math.log(rate)))
    root = matern.noise_root(order, c, gap)[0, 0]
    close(intensity * root @ root.T, noise, rtol=1e-12)
    close(intensity * matern.noise_column(order, c[0], gap, terms)[:, 0], noise[:, 0], rtol=1e-12)

    stationary = matern.stationary_root(order, c.log())[0, 0]
    close(intensity * stationary @ stationary.T, rounded(joint[:size, :size]), rtol=1e-12)


@pytest.mark.parametrize("order", ORDERS)
def test_reflected_states_have_the_same_distribution_backwards(order):
    size, reflection = order + 1, matern.reflection(order, tensor(0.7))
    later_with_earlier = rounded(state_covariance(order, 0.7, [0, 0.3])[size:, :size])
    close(reflection @ later_with_earlier.T @ reflection.T, later_with_earlier, atol=1e-12)
    close(reflection @ reflection, torch.eye(size), atol=1e-13)


@pytest.mark.parametrize("rate", [0.5, 30.0])
def test_derivatives_of_the_noise_in_the_rate(rate):
    def log_root(c):
        return matern.noise_root(2, c, tensor([0.1, 0.4])).diagonal(dim1=2, dim2=3).log()

    c = tensor([[rate]]).requires_grad_()
    assert torch.autograd.gradcheck(log_root, c)
    assert torch.autograd.gradgradcheck(log_root, c)


@pytest.mark.parametrize("rate", [0.1, 30, 3000])
def test_the_cell_rule_integrates_polynomials_times_exponentials(rate):
    mp.prec, edges = 100, np.array([0, 0.1, 0.15, 1])
    points, weights = matern.cell_rule(edges, rate)
    for power in (0, 9):
        expected = float(mp.gammainc(power + 1, 0, rate) / mp.mpf(rate) ** (power + 1))
        actual = (weights * points**power * np.exp(-rate * points)).sum()
        assert actual == pytest.approx(expected, rel=1e-11, abs=0)


def test_the_singular_rule_integrates_fractional_powers_at_both_ends():
    points, weights = matern.unit_rule(1, singular=True)
    actual = weights @ (points * (1 - points)) ** 0.6
    assert actual == pytest.approx(math.gamma(1.6) ** 2 / math.gamma(3.2), rel=1e-13, abs=0)
