"""Models as GPyTorch's users write them. Pickled fixtures name these classes by this module."""

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean

from gpsparse import NoiselessLikelihood, SparseGridKernel


class OwnGP(gpytorch.models.ExactGP):
    """The model of every GPyTorch tutorial, with this package's kernel."""

    def __init__(self, grid, x, y, nu=2.5, likelihood=None, mean=None, kernel=None):
        super().__init__(x, y, likelihood or NoiselessLikelihood())
        self.mean_module = mean or ConstantMean()
        self.covar_module = kernel or ScaleKernel(SparseGridKernel(grid, nu))

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class EvaluatingGP(OwnGP):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x).evaluate_kernel())


class BatchedOutputsGP(OwnGP):
    """GPyTorch's recipe for independent outputs."""

    def __init__(self, grid, x, y, nu=2.5, likelihood=None):
        batch = {"batch_shape": torch.Size([y.shape[-1]])}
        kernel = ScaleKernel(SparseGridKernel(grid, nu, **batch), **batch)
        super().__init__(grid, x, y, nu, likelihood, ConstantMean(**batch), kernel)

    def forward(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(super().forward(x))
