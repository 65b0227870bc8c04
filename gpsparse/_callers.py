"""Finding the GPyTorch call that is under way, where GPyTorch offers no hook.

It never tells a kernel which model it serves or that it is a term of a sum, nor a prediction
strategy that the training data have changed. Each use says what happens if no caller is found.
"""

import inspect
import sys
from collections.abc import Callable
from typing import Any


def locals_of(function: Callable[..., Any]) -> dict[str, Any] | None:
    """The local variables of this thread's innermost running call of `function`, if any."""
    code, frame = inspect.unwrap(function).__code__, inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return None if frame is None else dict(frame.f_locals)


def called_by(function: Callable[..., Any]) -> bool:
    """Whether the function that asks this was called by `function` itself."""
    return sys._getframe(2).f_code is function.__code__
