"""An unevaluated kernel matrix that keeps its structure."""

from collections.abc import Callable
from typing import Any

from gpytorch.lazy import LazyEvaluatedKernelTensor


def _evaluated(name: str) -> Callable[..., Any]:
    def method(self: LazyEvaluatedKernelTensor, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.evaluate_kernel(), name)(*args, **kwargs)

    return method


class LazyKernelMatrix(LazyEvaluatedKernelTensor):
    """GPyTorch's class would answer these by dense Cholesky, CG or Lanczos."""

    solve = _evaluated("solve")
    inv_quad = _evaluated("inv_quad")
    inv_quad_logdet = _evaluated("inv_quad_logdet")
    cholesky = _evaluated("cholesky")
    root_decomposition = _evaluated("root_decomposition")
    root_inv_decomposition = _evaluated("root_inv_decomposition")
    zero_mean_mvn_samples = _evaluated("zero_mean_mvn_samples")
