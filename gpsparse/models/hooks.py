"""Access to the `ExactGP` that is calling a prediction strategy.

GPyTorch gives a strategy its training data once, and never says when they change. Reading them from
the calling model on every prediction is the only way for a kernel to rule out a stale cache.
"""

import inspect
from typing import Any

from gpytorch.models import ExactGP


def exact_gp_locals(method: str) -> dict[str, Any]:
    """The local variables of the innermost running call of `ExactGP.<method>`."""
    code, frame = inspect.unwrap(getattr(ExactGP, method)).__code__, inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    if frame is None:
        raise RuntimeError(f"This prediction strategy works only inside ExactGP.{method}.")
    return dict(frame.f_locals)
