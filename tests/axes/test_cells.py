"""The process between nodes, against conditioning on the states in high precision."""

import math

import numpy as np
import pytest
import torch
from helpers import close
from oracle import conditional, rounded, state_covariance

from gpsparse.axes.cells import Cells, Packer

NODES = np.array([-0.3, 0.0, 0.4])
# Both unbounded cells, both halves of a cell, and a point very close to a node.
POINTS = [-0.6, -0.29, -0.2, -0.1, 0.4 - 1e-9, 0.7]


def cells_for(order, rate, resolution=0.0):
    log_rate = torch.tensor([math.log(rate)], dtype=torch.float64)
    return Cells(NODES, order, log_rate, torch.full_like(log_rate, resolution))


def rows_of(order, points):
    """In a `state_covariance` of the nodes and these points: the states, and the points' values."""
    size = len(NODES) * (order + 1)
    return np.arange(size), size + (order + 1) * np.arange(len(points))


@pytest.mark.parametrize("order", [0, 1, 2, 4])
@pytest.mark.parametrize("rate", [1e-6, 2.0, 60.0])
def test_the_mean_and_the_bridge_given_the_states(order, rate):
    joint = state_covariance(order, rate, [*NODES, *POINTS], bits=1000)
    weights, covariance = map(rounded, conditional(joint, *rows_of(order, POINTS)))
    cells, x = cells_for(order, rate), torch.tensor([POINTS], dtype=torch.float64)
    at = cells.locate(x)
    close(cells.weights_on_all_nodes(at)[0].flatten(1), weights, atol=1e-11)

    states = torch.randn(1, weights.shape[1], 2, dtype=torch.float64)
    for requires_grad in (False, True):
        values = cells.interpolate(at, states.requires_grad_(requires_grad))
        close(values, weights @ states, atol=1e-10)

    known = torch.zeros(1, len(NODES) * order, len(NODES) * order, dtype=torch.float64)
    close(cells.variance(at, known)[0], covariance.diagonal(), rtol=1e-9)
    pairs, deviations = cells.locate(x[None]), covariance.diagonal().sqrt()
    scale = deviations.outer(deviations)
    close(cells.bridge_covariance(pairs, pairs)[0, 0] / scale, covariance / scale, atol=1e-9)


@pytest.mark.parametrize("order", [1, 3])
def test_the_variance_given_the_values_alone(order):
    joint = state_covariance(order, 2, [*NODES, *POINTS])
    states, points = rows_of(order, POINTS)
    states = states.reshape(len(NODES), -1)
    of_states = rounded(conditional(joint, states[:, 0], states[:, 1:].ravel())[1])
    of_points = rounded(conditional(joint, states[:, 0], points)[1])
    cells = cells_for(order, 2)
    actual = cells.variance(cells.locate(of_points.new_tensor([POINTS])), of_states[None])
    close(actual[0], of_points.diagonal(), rtol=1e-9)


def test_a_point_within_the_resolution_is_on_its_node_and_keeps_its_slope():
    cells = cells_for(1, 2, resolution=1e-12)
    x = torch.tensor([[0.4 - 1e-13, 1e-13]], dtype=torch.float64, requires_grad=True)
    at, states = cells.locate(x), torch.randn(3, 2, dtype=torch.float64)
    values = cells.interpolate(at, states.view(1, 6, 1))[0, :, 0]
    close(values, states[[2, 1], 0])
    close(cells.variance(at, torch.ones(1, 3, 3).double()), [[0, 0]])
    slopes = states[[2, 1], 1] - 2 * states[[2, 1], 0]  # f′ = z₁ − c z₀
    close(torch.autograd.grad(values.sum(), x)[0][0], slopes, atol=1e-12)


def test_a_distant_point_has_the_prior():
    cells = cells_for(4, 2)
    at = cells.locate(torch.tensor([[-1e300, 1e300]], dtype=torch.float64))
    assert not at.weights.any()
    close(cells.variance(at, torch.zeros(1, 12, 12).double()), [[1, 1]], atol=1e-13)


@pytest.mark.parametrize("rate", [0.5, 200.0])
def test_the_integral_of_an_ornstein_uhlenbeck_process(rate):
    gaps = np.diff(NODES)
    per_end = np.tanh(rate * gaps / 2) / rate
    weights, variance = cells_for(0, rate).integrate(NODES[0], NODES[-1])
    close(weights[0, :, 0], np.append(per_end, 0) + np.append(0, per_end), rtol=1e-12)
    close(variance[0], (2 / rate * (gaps - 2 * per_end)).sum(), rtol=1e-11)


def test_packed_matrices_lie_at_their_offsets_between_margins():
    packer, first, second = Packer(), np.ones((2, 3)), np.arange(1.0, 13).reshape(2, 3, 2)
    offsets = packer.add(first), packer.add_matrices(second, margin=1)[0]
    numbers = packer.numbers()
    for start, matrix in zip(offsets[0], first):
        assert numbers[start : start + 3].tolist() == matrix.tolist()
    for start, matrix in zip(offsets[1], second):
        assert numbers[start : start + 10].tolist() == [0, 0, *matrix.ravel(), 0, 0]
