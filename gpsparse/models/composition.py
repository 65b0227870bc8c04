"""A kernel inside other kernels: scales keep its structure, and sums and products lose it."""

from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel

from gpsparse._checks import AUTOGRAD_COPIES, MAX_DENSE_ENTRIES, require_dense_fits
from gpsparse.models.hooks import matrix_being_measured


def unscaled(kernel: Kernel) -> Kernel:
    """A kernel without the `ScaleKernel`s around it."""
    while isinstance(kernel, ScaleKernel):
        kernel = kernel.base_kernel
    return kernel


def refuse_large_combination(size: int) -> None:
    """Raise if the caller is a sum or product on a design of this size, too large to be dense.

    A distribution asks its covariance for its shape, and so every term for its `batch_shape`,
    before any term is evaluated. That is the last moment at which the memory can be saved.
    """
    entries = AUTOGRAD_COPIES * size**2
    if entries <= MAX_DENSE_ENTRIES or (matrix := matrix_being_measured()) is None:
        return
    on_design = min(matrix.x1.shape[-2], matrix.x2.shape[-2]) >= size
    if on_design and isinstance(unscaled(matrix.kernel), AdditiveKernel | ProductKernel):
        require_dense_fits(
            entries,
            "A sum or product of kernels has no structure to use, so with its gradients it",
            "Use a smaller design, or ScaleKernel(SparseGridKernel(grid)) alone.",
        )
