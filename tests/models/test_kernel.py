"""The kernel as a GPyTorch kernel, and its operator."""

import unittest

import gpytorch
import pytest
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from helpers import close, random_points, six_digits
from oracle import dense_kernel

from gpsparse import KroneckerCombinationLinearOperator, SparseGrid, SparseGridKernel

pytestmark = pytest.mark.usefixtures("either_settings")

BOX = {"lower": [-3.0, 100.0, 0.05], "upper": [5.0, 5e4, 0.15]}
NU = [0.5, 1.5, 2.5]
GRID = SparseGrid(3, 4, penalties=(0, 1, 2), weights=(1, 1, 0.8), **BOX)
WIDTH = GRID.bounds[1] - GRID.bounds[0]


def short_kernel(**arguments):
    kernel = SparseGridKernel(GRID, NU, **arguments).double()
    kernel.lengthscale = WIDTH * (0.1 + 0.1 * torch.rand(kernel.raw_lengthscale.shape))
    return kernel


def test_lengthscales_start_at_the_penalties_and_keep_their_digits_in_float32():
    kernel = SparseGridKernel(GRID)
    close(kernel.lengthscale, (WIDTH * torch.tensor([1, 2, 4]))[None], rtol=1e-13)
    kernel.lengthscale = 0.3
    for cast in (kernel.float, kernel.double, kernel.float):
        close(cast().lengthscale, torch.full((1, 3), 0.3, dtype=torch.float64), rtol=1e-13)


def test_it_is_a_product_of_matern_kernels():
    kernel, x, z = short_kernel(), random_points(GRID, 2, 9), random_points(GRID, 2, 9)
    expected = 1
    for axis, nu in enumerate(NU):
        factor = gpytorch.kernels.MaternKernel(nu, active_dims=[axis]).double()
        factor.lengthscale = kernel.lengthscale[0, axis].detach()
        expected = expected * factor(x, z).to_dense()
    close(kernel(x, z).to_dense(), expected, atol=1e-12)
    close(kernel(x, z, diag=True), expected.diagonal(dim1=1, dim2=2), atol=1e-12)


def test_constraints_priors_and_active_dims():
    kernel = SparseGridKernel(
        SparseGrid(2, 2, penalties=(0, 6)),
        lengthscale_constraint=gpytorch.constraints.Interval(0.1, 10),
        lengthscale_prior=gpytorch.priors.GammaPrior(3.0, 6.0),
        active_dims=[2, 0],
    )
    close(kernel.lengthscale, [[1, 10]], rtol=1e-5)
    assert [name for name, *_ in kernel.named_priors()] == ["lengthscale_prior"]
    x = torch.zeros(len(kernel.grid), 3, dtype=torch.float64)
    x[:, [2, 0]] = kernel.grid.points
    operator = gpytorch.kernels.ScaleKernel(kernel)(x).evaluate_kernel()
    assert isinstance(operator, KroneckerCombinationLinearOperator)
    with pytest.raises(ValueError, match="inside Interval"):
        kernel.lengthscale = 11


@pytest.mark.parametrize("nu", [0, -1, float("nan"), [1.5, 2.5]])
def test_bad_smoothness(nu):
    with pytest.raises(ValueError, match="`nu` needs"):
        SparseGridKernel(GRID, nu)


@pytest.mark.parametrize("spoil", [torch.clone, torch.Tensor.float, six_digits])
def test_the_design_is_recognised_shuffled_and_rounded(spoil):
    kernel, x = short_kernel(), GRID.points[torch.randperm(len(GRID))]
    operator = kernel(spoil(x)).evaluate_kernel()
    assert isinstance(operator, KroneckerCombinationLinearOperator)
    close(operator @ torch.eye(len(x)), dense_kernel(x, x, NU, kernel.lengthscale), atol=1e-12)


@pytest.mark.parametrize("batch_shape", [(), (2,)])
@pytest.mark.parametrize("shuffled", [False, True])
def test_operator_and_its_gradients_match_dense_algebra(batch_shape, shuffled, fast_path_only):
    kernel = short_kernel(batch_shape=torch.Size(batch_shape))
    x = GRID.points[torch.randperm(len(GRID))] if shuffled else GRID.points
    y = torch.randn(3, 1, len(x), 2, dtype=torch.float64, requires_grad=True)
    operator, dense = kernel(x).evaluate_kernel(), dense_kernel(x, x, NU, kernel.lengthscale)
    solution, root = torch.linalg.solve(dense, y), operator.root_decomposition().root
    for actual, expected in [
        (operator @ y, dense @ y),
        (operator.solve(y), solution),
        (operator.combination_solve(y), solution),
        (operator.inv_quad(y) + operator.logdet(), (y * solution).sum((-1, -2)) + dense.logdet()),
        (root @ (root.mT @ y), dense @ y),
        (operator.root_inv_decomposition() @ y, solution),
    ]:
        close(actual, expected, rtol=1e-9, atol=1e-9)
        inputs = kernel.raw_lengthscale, y
        for pair in zip(
            *(
                torch.autograd.grad(v.square().sum(), inputs, retain_graph=True)
                for v in (actual, expected)
            )
        ):
            close(*pair, rtol=1e-8, atol=1e-9 * pair[1].abs().max().item())


def test_the_unevaluated_kernel_stays_exact_above_gpytorchs_thresholds(fast_path_only):
    grid = SparseGrid(8, 4)
    lazy = SparseGridKernel(grid)(grid.points)
    assert lazy.logdet() == lazy.evaluate_kernel().logdet()
    white = lazy.cholesky().solve(lazy.zero_mean_mvn_samples(1).T)
    close(white.std(), 1, atol=0.03)


def test_a_large_matrix_is_never_made_dense():
    grid = SparseGrid(8, 5)
    with pytest.raises(RuntimeError, match="GiB"):
        SparseGridKernel(grid)(grid.points).to_dense()


class TestKernel(BaseKernelTestCase, unittest.TestCase):
    """GPyTorch's own contract tests."""

    dim = 2

    @pytest.fixture
    def either_settings(self):
        """A `TestCase` cannot be parametrised, so it runs under GPyTorch's settings alone."""

    def create_kernel_no_ard(self, **kwargs):
        # A test that selects dimensions goes on to ask for a plain kernel of that many.
        self.dim = len(kwargs.get("active_dims", range(self.dim)))
        return SparseGridKernel(SparseGrid(self.dim, 2), **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return SparseGridKernel(SparseGrid(num_dims, 2), ard_num_dims=num_dims, **kwargs)
