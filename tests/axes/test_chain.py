"""The process given its values at nodes, against Gaussian elimination in high precision."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from helpers import close
from oracle import conditional, mp, rounded, state_covariance

from gpsparse.axes.chain import Chain, derivative_errors, divided_differences

NODES = np.array([-0.5, -0.3, -0.28, 0.0, 0.35, 0.45])
SEQUENCE = np.array([3, 0, 5, 1, 4, 2])
# At the least rate, the kernel matrix is singular in float64 for every order above 0. At the
# greatest, the first nodes no longer look ahead.
RATES = [1e-8, 1.5, 40.0]


def chain_for(order):
    return Chain(NODES, order, torch.tensor(RATES, dtype=torch.float64).log())


def precise_innovation(joint, order, position):
    """The weights and log variance of the error in predicting one node of `SEQUENCE`."""
    values = SEQUENCE * (order + 1)
    weights, variance = conditional(joint, values[:position], [values[position]])
    return [*-weights[0], 1, *[0] * (len(NODES) - 1 - position)], mp.log(variance[0, 0])


@cache
def joint_covariance(order, rate):
    return state_covariance(order, rate, NODES)


@cache
def precise_derivatives(order, rate):
    rows = np.arange(len(NODES) * (order + 1)).reshape(len(NODES), -1)
    joint, mp.prec = joint_covariance(order, rate), 600
    return [rounded(part) for part in conditional(joint, rows[:, 0], rows[:, 1:].ravel())]


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("order", [0, 1, 2, 4])
def test_innovations_in_any_sequence(order):
    for rate, rows, log_variances in zip(RATES, *chain_for(order).innovations(SEQUENCE, 4)):
        joint, mp.prec = joint_covariance(order, rate), 600
        expected = [precise_innovation(joint, order, position) for position in range(2, 6)]
        expected_rows, expected_log_variances = map(rounded, zip(*expected))
        close(rows, expected_rows, atol=1e-10 * expected_rows.abs().max())
        close(log_variances, expected_log_variances, atol=1e-10)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_posterior_of_the_states(order):
    chain, values = chain_for(order), torch.randn(len(RATES), 3, 3).double().tril()
    states = chain.states(SEQUENCE[:3], values).unflatten(1, (len(NODES), order + 1))
    for member, rate in enumerate(RATES):
        weights, covariance = precise_derivatives(order, rate)
        at_nodes = torch.eye(len(NODES)).double()[:, SEQUENCE[:3]] @ values[member]
        close(states[member, :, 0], at_nodes)
        expected = (weights @ at_nodes).unflatten(0, (len(NODES), order))
        scale = expected.abs().amax((0, 2), keepdim=True)
        close(states[member, :, 1:] / scale, expected / scale, atol=1e-9)
        scale = covariance.diagonal().sqrt().outer(covariance.diagonal().sqrt())
        close(chain.state_covariance[member] / scale, covariance / scale, atol=1e-9)


def test_cell_covariances_are_blocks_of_the_state_covariance():
    padded = torch.nn.functional.pad(precise_derivatives(2, RATES[1])[1], (2, 2, 2, 2))
    for cell, block in enumerate(torch.from_numpy(chain_for(2).cell_covariances()[1])):
        rows = slice(2 * cell, 2 * cell + 4)
        close(block, padded[rows, rows], atol=1e-11 * padded.max())


def test_five_derivatives_in_the_log_rate_and_no_more():
    mp.prec, step = 600, mp.mpf(2) ** -40
    joints = (state_covariance(2, 1.5 * mp.exp(k * step), NODES) for k in range(6))
    precise = np.array([precise_innovation(joint, 2, 5)[1] for joint in joints])
    log_rate = torch.tensor([math.log(1.5)], dtype=torch.float64, requires_grad=True)
    value = Chain(NODES, 2, log_rate).innovations(SEQUENCE, 1)[1]
    for k in range(1, 6):
        (value,) = torch.autograd.grad(value.sum(), log_rate, create_graph=True)
        close(value, rounded(np.diff(precise, k)[:1] / step**k), atol=10.0 ** (k - 12))
    with pytest.raises(NotImplementedError, match="up to order 5"):
        torch.autograd.grad(value.sum(), log_rate)


@pytest.mark.parametrize("order", [1, 3])
def test_the_stencils_are_exact_on_polynomials(order):
    polynomial = np.polynomial.Polynomial(np.arange(1.0, order + 2))

    def apply(stencils):
        return np.einsum("irw,iw->ri", stencils.weights, polynomial(NODES[stencils.nodes]))

    differences = apply(divided_differences(tuple(NODES), order))
    np.testing.assert_allclose(differences[0, order + 1 :], 0, atol=1e-12)
    expected = [polynomial.deriv(k)(NODES) for k in range(1, order + 1)]
    derivatives = apply(derivative_errors(tuple(NODES), order, look_ahead=True))
    np.testing.assert_allclose(derivatives, expected, rtol=1e-10)
