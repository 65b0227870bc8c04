"""The networks' algebra against autograd and dense solves, and the kernel's likewise."""

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime
from threadpoolctl import threadpool_info, threadpool_limits

from gpsparse.learned.networks import (
    Architecture,
    Committee,
    Network,
    NormalEquations,
    ramps,
    serial_blas,
)
from gpsparse.learned.process import Kernel, left_out_errors, negative_log_posterior

RANDOM = np.random.default_rng


def test_ramps_increase_and_sum_to_the_identity():
    x = np.linspace(-30, 30, 2001)
    assert (np.diff(ramps(x)) > 0).all()
    np.testing.assert_allclose(sum(ramps(x)), x, atol=1e-12)


@pytest.mark.parametrize("dim", [3, 15])
def test_the_jacobian_matches_differences_of_the_torch_network(dim):
    architecture = Architecture.of(13, np.arange(dim, dtype=float))
    assert len(architecture.minor) == max(dim - 13, 0)  # Feature 0 has no relevance.
    network, x = Network(architecture, RANDOM(0)), RANDOM(1).normal(size=(7, dim))
    network.weights = weights = RANDOM(2).normal(size=len(network.weights)) / 3
    steps = 1e-6 * np.eye(len(weights))
    up, down = (
        Committee(architecture, weights + s).votes(torch.tensor(x)) for s in (steps, -steps)
    )
    np.testing.assert_allclose(network.jacobian(x), (up - down) / 2e-6, atol=1e-7)
    np.testing.assert_allclose(network(x), (up + down)[0] / 2, atol=1e-9)


@pytest.mark.parametrize("runs", [5, 40])
def test_the_normal_equations_match_a_dense_inverse(runs):
    jacobian, diagonal = RANDOM(0).normal(size=(20, runs)), RANDOM(1).uniform(0.1, 2, 20)
    system, b = NormalEquations(jacobian), RANDOM(2).normal(size=20)
    inverse = np.linalg.inv(jacobian @ jacobian.T + np.diag(diagonal))
    assert system.factorise(diagonal)
    np.testing.assert_allclose(system.solve(b), inverse @ b, atol=1e-10)
    np.testing.assert_allclose(system.determined(), 1 - inverse.diagonal() * diagonal, atol=1e-10)


@pytest.mark.parametrize("smooth", [False, True])
def test_the_kernel(smooth):
    x, y = RANDOM(0).normal(size=(25, 3)), RANDOM(1).normal(size=25)
    logs = np.log([0.5, 0.2, 0.9, 0.01])
    differences = approx_fprime(logs, lambda v: negative_log_posterior(v, x, y, smooth)[0], 1e-7)
    np.testing.assert_allclose(
        negative_log_posterior(logs, x, y, smooth)[1], differences, atol=1e-5
    )

    kernel = Kernel(smooth, np.exp(logs[:3]), 0.01)
    matrix = kernel.between(x, x)
    np.testing.assert_allclose(kernel(torch.tensor(x), torch.tensor(x)), matrix, atol=1e-12)
    solved = np.linalg.solve(matrix[1:, 1:] + 0.01 * np.eye(24), y[1:])
    assert left_out_errors(kernel, x, y)[0] == pytest.approx(y[0] - matrix[0, 1:] @ solved)

    frequencies, weights = kernel.frequencies(100_000, RANDOM(2))
    np.testing.assert_allclose(np.cos((x - x[0]) @ frequencies) @ weights, matrix[0], atol=0.02)


def test_overlapping_fits_leave_blas_as_they_found_it():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), serial_blas(), serial_blas()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
