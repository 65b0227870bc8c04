"""linear_operator's and GPyTorch's own contract tests."""

import unittest

import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase
from oracle import dense_kernel

from gpsparse import SparseGrid, SparseGridKernel

NU = (0.5, 1.5)


class TestOperator(LinearOperatorTestCase, unittest.TestCase):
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


class TestKernel(BaseKernelTestCase, unittest.TestCase):
    dim = 2

    def create_kernel_no_ard(self, **kwargs):
        # A test that selects dimensions goes on to ask for a plain kernel of that many.
        self.dim = len(kwargs.get("active_dims", range(self.dim)))
        return SparseGridKernel(SparseGrid(self.dim, 2), **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return SparseGridKernel(SparseGrid(num_dims, 2), ard_num_dims=num_dims, **kwargs)
