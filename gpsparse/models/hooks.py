"""Access to the GPyTorch objects that are calling a kernel or its prediction strategy.

GPyTorch never tells a strategy that the training data have changed, nor a kernel that it is a term
of a sum. Looking at the caller is the only way to rule out a stale cache, or a huge dense matrix.
"""

import inspect
from collections.abc import Callable
from typing import Any

from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP


def _running(function: Callable[..., Any]) -> dict[str, Any] | None:
    code, frame = inspect.unwrap(function).__code__, inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return None if frame is None else dict(frame.f_locals)


def exact_gp_locals(method: str) -> dict[str, Any]:
    """The local variables of the innermost running call of `ExactGP.<method>`."""
    if (found := _running(getattr(ExactGP, method))) is None:
        raise RuntimeError(f"This prediction strategy works only inside ExactGP.{method}.")
    return found


def matrix_being_measured() -> LazyEvaluatedKernelTensor | None:
    """The unevaluated kernel matrix that is working out its shape, if one is."""
    found = _running(LazyEvaluatedKernelTensor._size)
    return None if found is None else found["self"]
