"""Keeping torch's tracers and transforms out of code that they would get wrong.

Which algorithm runs, and which factorisation is reused, depends on the values in tensors. A
recorded graph would freeze those choices.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch.autograd import forward_ad

P = ParamSpec("P")
T = TypeVar("T")

_SERVE = "To serve a surrogate, use `model.predictor()`: it is compiled, and can be pickled."
_DIFFERENTIATE = (
    "For derivatives, use torch.autograd.functional in reverse mode or `model.predictor()`; for "
    "many points, pass them as one batch."
)


def refusal() -> str | None:
    """Why the structured path cannot run just now, if it cannot."""
    if torch.compiler.is_exporting():
        return f"gpsparse does not support torch.export. {_SERVE}"
    if torch.jit.is_tracing():
        return f"gpsparse does not support torch.jit.trace. {_SERVE}"
    if torch._C._are_functorch_transforms_active():
        return f"gpsparse does not support torch.func transforms. {_DIFFERENTIATE}"
    if forward_ad._current_level >= 0:
        return f"gpsparse does not support forward-mode differentiation. {_DIFFERENTIATE}"
    return None


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` as it is under `torch.compile`, and refuse the other transforms."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> T:
        if reason := refusal():
            raise NotImplementedError(reason)
        # Decorating with `disable` up front would import the compiler along with the package.
        if torch.compiler.is_compiling():
            torch._dynamo.graph_break(f"gpsparse does not compile into one graph. {_SERVE}")
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return run
