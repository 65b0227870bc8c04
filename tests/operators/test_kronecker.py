"""The training covariance and its roots, against dense algebra."""

import unittest

import pytest
import torch
from helpers import close, random_points, wave
from linear_operator.operators import DiagLinearOperator
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase
from oracle import dense_kernel

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel

GRID, NU = SparseGrid(2, 3), (0.5, 1.5)


def matrices(grid, nu=1.5, lengthscale=0.2):
    kernel = SparseGridKernel(grid, nu).double().requires_grad_(False)
    kernel.lengthscale = lengthscale
    x = grid.points
    return kernel(x).evaluate_kernel(), dense_kernel(x, x, nu, kernel.lengthscale)


@pytest.mark.parametrize(("nu", "lengthscale"), [(0.5, 0.3), (2.5, 0.004)])
def test_products_and_solves_along_a_long_axis(nu, lengthscale, fast_path_only):
    operator, dense = matrices(SparseGrid(2, 9, weights=(1, 8)), nu, lengthscale)
    y = torch.randn(len(dense), 2, dtype=torch.float64)
    close(operator @ y, dense @ y, atol=1e-10)
    close(operator.solve(y), torch.linalg.solve(dense, y), rtol=1e-8, atol=1e-7)


def test_means_where_two_long_axes_meet():
    grid, line = (
        SparseGrid.from_levels(torch.cartesian_prod(*[torch.arange(8)] * 2)),
        SparseGrid(1, 7),
    )
    model = SparseGridGP(grid, (5 * grid.points).sin().prod(1), nu=0.5).eval()
    x, nodes, one = random_points(grid, 20), line.points, torch.ones(1, 1).double()
    weights = torch.linalg.solve(dense_kernel(nodes, nodes, 0.5, one), (5 * nodes).sin())
    along = [dense_kernel(x[:, [axis]], nodes, 0.5, one) @ weights for axis in (0, 1)]
    close(model(x).mean, (along[0] * along[1])[:, 0], atol=1e-10)


# linear_operator slices a diagonal matrix through a sparse tensor.
@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
def test_the_noisy_operator():
    operator, dense = matrices(GRID)
    noise, y = torch.rand(2, len(GRID), dtype=torch.float64)
    noisy = (operator + DiagLinearOperator(noise)).add_jitter(0.1)
    dense = dense + (noise + 0.1).diag()
    rows = torch.tensor([3, 3, 20])
    for actual, expected in [
        (noisy @ y, dense @ y),
        (noisy.diagonal(), dense.diag()),
        (noisy[2:9, :5].to_dense(), dense[2:9, :5]),
        (noisy[rows, rows.roll(1)], dense[rows, rows.roll(1)]),
        (noisy.cholesky().to_dense(), torch.linalg.cholesky(dense)),
        (noisy.root_inv_decomposition() @ y, torch.linalg.solve(dense, y)),
    ]:
        close(actual, expected, atol=1e-11)


def test_the_cholesky_factor():
    operator, dense = matrices(GRID)
    factor, expected = operator.cholesky(), torch.linalg.cholesky(dense)
    y = torch.randn(len(GRID), 2, dtype=torch.float64)
    close(factor.diagonal(), expected.diag(), atol=1e-11)
    close(factor[3:9, :4].to_dense(), expected[3:9, :4], atol=1e-11)
    close(factor._cholesky_solve(y), torch.linalg.solve(dense, y), rtol=1e-8)


def test_products_with_extra_points():
    x = random_points(GRID, 3)
    model = SparseGridGP(GRID, wave(GRID, GRID.points)).eval().get_fantasy_model(x, wave(GRID, x))
    (points,), y = model.train_inputs, model.train_targets
    dense = dense_kernel(points, points, 2.5, torch.ones(1, 2).double())
    close(model.forward(points).lazy_covariance_matrix @ y, dense @ y, atol=1e-11)


class TestOperator(LinearOperatorTestCase, unittest.TestCase):
    """linear_operator's own contract tests, with tighter tolerances."""

    seed = 0
    should_test_sample = True
    should_call_cg = False
    should_call_lanczos = False
    tolerances = LinearOperatorTestCase.tolerances | {
        name: {"rtol": 1e-9, "atol": 1e-9}
        for name in LinearOperatorTestCase.tolerances
        # These are linear_operator's own routines: sampled, iterative or in single precision.
        if name not in ("sample", "sqrt_inv_matmul", "diagonalization", "symeig")
    }
    grid = SparseGrid(2, 2, weights=(1, 1.5))
    batch_shape = torch.Size()

    def setUp(self):
        super().setUp()
        self.addCleanup(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float64)

    def points(self):
        return self.grid.points

    def create_linear_op(self):
        operator = SparseGridKernel(self.grid, NU)(self.points()).evaluate_kernel()
        scale = (1 + torch.rand(*self.batch_shape, 1, 1)).requires_grad_()
        lengthscale = (0.1 + 0.2 * torch.rand(*self.batch_shape, 1, 2)).requires_grad_()
        return operator._rebuilt(scale, lengthscale, *operator._args[2:])

    def evaluate_linear_op(self, linear_op):
        scale, lengthscale, *_ = linear_op._args
        return scale * dense_kernel(self.points(), self.points(), NU, lengthscale)


class TestBatchedOperator(TestOperator):
    batch_shape = torch.Size([3])


class TestShuffledOperatorWithTwoBatchDimensions(TestOperator):
    batch_shape = torch.Size([2, 3])

    def points(self):
        return self.grid.points.flip(0)
