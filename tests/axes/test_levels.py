"""Dense and fine levels against dense algebra, where the kernel matrix is well conditioned."""

import math

import numpy as np
import pytest
import torch
from helpers import close
from oracle import dense_kernel

from gpsparse.axes.dense import AccuracyLost, CholeskyAxes, MarkovAxes
from gpsparse.axes.fine import Bisection, FineLevel, Stretched, Templates, bisects_evenly
from gpsparse.grids.rules import NAMED_RULES

UNIFORM = NAMED_RULES["uniform"]
POINTS = torch.tensor([-0.6, -0.499, -0.2, -0.199, 0.01, 0.31, 0.4985], dtype=torch.float64)


class DenseAxis:
    """H, log D, the basis and the posterior of one axis, from its kernel matrix."""

    def __init__(self, nodes, nu, lengthscale):
        self._nodes, self._nu = torch.tensor(nodes), nu
        self._lengthscale = self._nodes.new_tensor([[lengthscale]])
        self._root = torch.linalg.cholesky(self._kernel(self._nodes, self._nodes))
        self.lower = self._root / self._root.diagonal()
        self.log_pivots = 2 * self._root.diagonal().log()

    def _kernel(self, left, right):
        return dense_kernel(left[:, None], right[:, None], self._nu, self._lengthscale)

    def _given_nodes(self, cross, prior):
        white = torch.linalg.solve_triangular(self._root, cross, upper=False)
        return white / self._root.diagonal()[:, None], prior - white.T @ white

    def at(self, x):
        """The basis, (n, M), and the posterior covariance, (M, M)."""
        return self._given_nodes(self._kernel(self._nodes, x), self._kernel(x, x))

    def integrals(self):
        """∫φ and the posterior variance of ∫f, from the kernel's integrals in closed form."""
        rate = math.sqrt(2 * self._nu) / self._lengthscale.item()
        polynomial = {0.5: [1], 1.5: [1, 1], 2.5: [1, 1, 1 / 3]}[self._nu]

        def moment(end, power):  # The integral of r^power k(r) from 0 to `end`.
            return sum(
                a * math.factorial(p) * torch.special.gammainc(end.new_tensor(p + 1), rate * end)
                for p, a in enumerate(polynomial, power)
            ) / rate ** (power + 1)

        cross, one = (
            moment(0.5 - self._nodes, 0) + moment(0.5 + self._nodes, 0),
            torch.ones(1).double(),
        )
        means, variance = self._given_nodes(cross[:, None], 2 * (moment(one, 0) - moment(one, 1)))
        return means[:, 0], variance[0, 0]


def markov_axes(nodes, nu, lengthscales):
    return MarkovAxes(nodes, int(nu), (math.sqrt(2 * nu) / lengthscales).log(), 0 * lengthscales)


def cholesky_axes(nodes, nu, lengthscales):
    return CholeskyAxes(nodes, nu, lengthscales.log())


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("build", [markov_axes, cholesky_axes])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_a_batch_of_dense_levels(build, nu):
    nodes, lengthscales = NAMED_RULES["leja"].nodes(8), [0.03, 0.3]
    group = build(nodes, nu, torch.tensor(lengthscales, dtype=torch.float64))
    basis, pairs = group.basis(POINTS.expand(2, -1)), group.basis(POINTS.expand(2, 1, -1))
    for member, lengthscale in enumerate(lengthscales):
        dense = DenseAxis(nodes, nu, lengthscale)
        close(group.dehierarchizer[member], dense.lower, atol=1e-11)
        close(group.hierarchizer[member] @ dense.lower, torch.eye(len(nodes)), atol=1e-11)
        close(group.log_pivots[member], dense.log_pivots, atol=1e-11)
        values, covariance = dense.at(POINTS)
        close(basis.values[member].T, values, atol=1e-11)
        close(group.variance(basis)[member], covariance.diagonal(), atol=1e-13)
        close(group.covariance(pairs, pairs)[member, 0], covariance, atol=1e-13)
        for actual, expected in zip(group.integrals(), dense.integrals()):
            close(actual[member], expected, atol=1e-11)


@pytest.mark.parametrize("lengthscale", [1.5, 50.0])
def test_plain_cholesky_names_the_axis_that_loses_its_accuracy(lengthscale):
    with pytest.raises(AccuracyLost) as lost:
        cholesky_axes(UNIFORM.nodes(2), math.inf, torch.tensor([0.1, lengthscale]).double())
    assert lost.value.member == 1


@pytest.mark.parametrize(
    ("rule", "top", "nu"), [("uniform", 6, 0.5), ("boundary", 8, 1.5), ("uniform", 7, 2.5)]
)
def test_a_fine_level(rule, top, nu):
    nodes, old = NAMED_RULES[rule].nodes(top), NAMED_RULES[rule].size(top - 1)
    lengthscale, zero = 4 / len(nodes), torch.zeros(1, dtype=torch.float64)
    bisection = Bisection.of(nodes, old)
    rates = torch.tensor([1, math.sqrt(2 * nu) / lengthscale * bisection.spacing], dtype=zero.dtype)
    level = FineLevel(bisection, Templates(int(nu), bisection.starts_new, rates.log()), 1, zero)
    dense = DenseAxis(nodes, nu, lengthscale)
    close(level.log_pivots, dense.log_pivots[old:], atol=1e-11)

    surpluses = torch.randn(len(nodes), 2, dtype=torch.float64)
    values = dense.lower @ surpluses
    close(level.hierarchizer @ values[level.by_position], surpluses[old:], atol=1e-11)
    mixed = torch.cat([values[:old], surpluses[old:]])
    close(level.dehierarchizer @ mixed[level.by_position], values[old:], atol=1e-11)

    at, pairs, (basis, covariance) = (
        level.locate(POINTS),
        level.locate(POINTS[None]),
        dense.at(POINTS),
    )
    close(level.basis(at), basis[old:], atol=1e-11)
    sums = level.interpolate(at, level.states(surpluses[old:]))
    close(sums, basis[old:].T @ surpluses[old:], atol=1e-11)
    close(level.variance(at), covariance.diagonal(), atol=1e-13)
    close(level.covariance(pairs, pairs)[0], covariance, atol=1e-13)

    (means, variance), expected = level.integrals(), dense.integrals()
    close(means, expected[0][old:], atol=1e-12)
    close(variance, expected[1], atol=1e-14)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("extra", [1, 32, 45])
@pytest.mark.parametrize("period", [(1, 2), (3, 1)])
def test_a_stretched_template_is_the_longer_banded_matrix(period, extra):
    diagonals = torch.randn(3, *period, dtype=torch.float64)

    def banded(periods):
        shifts = (torch.ones(periods - abs(k)).double().diag(k) for k in (-1, 0, 1))
        return sum(map(torch.kron, shifts, diagonals))

    stretched, expected = Stretched(banded(9), *period, extra), banded(9 + extra)
    for actual, matrix in [
        (stretched, expected),
        (stretched.transpose(), expected.T),
        (stretched.square(), expected.square()),
    ]:
        close(actual @ torch.eye(matrix.shape[1]).double(), matrix)


def test_only_a_level_that_halves_even_gaps_bisects_evenly():
    assert bisects_evenly(UNIFORM.nodes(3), UNIFORM.size(2))
    assert not bisects_evenly(UNIFORM.nodes(3), UNIFORM.size(1))
    assert not bisects_evenly(np.array([0, -0.25, 0.3]), 1)
