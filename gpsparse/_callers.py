"""All inspection of the call stack: where a warning points, and five gaps in GPyTorch's hooks.

Each of those five asks whether a GPyTorch or linear_operator call is under way in this thread. The
answers choose an algorithm, a warning or an error; the numbers are those of the same model either
way. They rest on private names, which is why both packages are pinned to one minor version.
"""

import inspect
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

# Workers import this module, and should not wait for GPyTorch. Each function imports what it needs.
if TYPE_CHECKING:
    from gpytorch.lazy import LazyEvaluatedKernelTensor
    from gpytorch.models import ExactGP

_PACKAGE = str(Path(__file__).parent)


def warn_caller(message: str) -> None:
    """Issue a `UserWarning` at the nearest line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _locals_of(function: Callable[..., Any]) -> dict[str, Any] | None:
    """The local variables of the innermost running call of `function`, if there is one."""
    code, frame = inspect.unwrap(function).__code__, inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return None if frame is None else dict(frame.f_locals)


def exact_gp_call(method: str) -> dict[str, Any]:
    """The local variables of the running `ExactGP.<method>`.

    A prediction strategy is told neither its model nor that the training data have changed.
    """
    from gpytorch.models import ExactGP

    if (call := _locals_of(getattr(ExactGP, method))) is None:
        raise RuntimeError(
            f"gpsparse does not predict outside a plain call of ExactGP.{method}, as under "
            "torch.compile. Call the model itself, or use SparseGridGP and its `predictor`."
        )
    return call


def predicting_model() -> "ExactGP | None":
    """The model that is evaluating its prior at test points. A kernel is not told its model."""
    from gpytorch.models import ExactGP

    call = _locals_of(ExactGP._get_test_prior_mean_and_covariances)
    return None if call is None else call["self"]


def matrix_being_sized() -> "LazyEvaluatedKernelTensor | None":
    """The kernel matrix that is working out its shape. A kernel is not told that it is in a sum."""
    from gpytorch.lazy import LazyEvaluatedKernelTensor

    call = _locals_of(LazyEvaluatedKernelTensor._size)
    return None if call is None else call["self"]


def likelihood_is_being_estimated() -> bool:
    """Whether conjugate gradients are at work on a likelihood. An operator only sees products."""
    from linear_operator.functions._inv_quad_logdet import InvQuadLogdet

    return _locals_of(InvQuadLogdet.forward) is not None


def leave_one_out_objective_is_asking() -> bool:
    """Whether `LeaveOneOutPseudoLikelihood` itself called the function that asks this.

    Its next step allocates an N × N identity matrix, before any operator could offer a better way.
    """
    from gpytorch.mlls import LeaveOneOutPseudoLikelihood

    return sys._getframe(2).f_code is LeaveOneOutPseudoLikelihood.forward.__code__
