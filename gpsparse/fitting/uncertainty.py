"""Standard errors of the lengthscales, from the curvature of the likelihood at its maximum."""

import copy
import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.fitting.objective import Objective
from gpsparse.fitting.variables import ON_BOUND, flatten

# The step of the differences is wide, because the gradient is jagged if it comes from iterative
# solves, or if the finest surpluses are rounding errors. A stencil of fourth order makes up for it.
_STEP, _STENCIL = 0.1, {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
# No direction is less well known than the range that is searched for log λ, 2^-8 to 2^12 widths.
# Without this floor on the curvature, one flat direction would spoil every axis that it touches.
_LEAST_CURVATURE = (20 * math.log(2)) ** -2
# With a larger error, the 95% interval covers every log₂(λ / width) from 0 to the bound of 12.
_LARGEST_ERROR = 3
# Up to this many variables, at four gradients each, the errors cost no more than a few fits.
_FEW_VARIABLES = 50


class Uncertainty:
    """The standard errors of log₂ λ, computed on first use from a copy of a fitted objective.

    A pickle holds the errors and never the copy, whose classes may be the user's own.
    """

    def __init__(self, objective: Objective | None, errors: Tensor | None = None) -> None:
        self._objective = None if objective is None else _independent_copy(objective)
        self._errors = errors

    @property
    def pending(self) -> bool:
        """Whether the errors can be computed, and have not been yet."""
        return self._objective is not None

    def errors(self, if_cheap: bool = False) -> Tensor | None:
        """(d,), or None if they are lost, or not yet known and too costly for `if_cheap`."""
        if (objective := self._objective) is not None:
            count = sum(variable.parameter.numel() for variable in objective.variables)
            if count <= _FEW_VARIABLES or not if_cheap:
                with torch.inference_mode(False), torch.enable_grad():
                    self._errors = _standard_errors(_independent_copy(objective))
                self._objective = None
        return self._errors

    def __reduce__(self) -> tuple[Any, ...]:
        return Uncertainty, (None, self.errors(if_cheap=True))


def _independent_copy(objective: Objective) -> Objective:
    """A copy with its own parameters and targets. It shares whatever else a user's model holds."""
    memo: dict[int, Any] = {}
    for module in objective.model.modules():
        for name, value in [*vars(module).items(), *module.named_buffers(recurse=False)]:
            is_registry = name in ("_parameters", "_buffers", "_modules", "_priors", "_constraints")
            if not is_registry:
                memo[id(value)] = value.detach().clone() if isinstance(value, Tensor) else value
    return copy.deepcopy(objective, memo)


def _standard_errors(objective: Objective) -> Tensor:
    """Per axis: NaN if λ was not free to move, and ∞ if the likelihood does not hold it."""
    lengthscale, variables, dim = objective.lengthscale, objective.variables, objective.layout.dim
    errors = np.full(lengthscale.parameter.numel(), np.nan)
    shortest = lengthscale.get().reshape(-1, dim).argmin(0).cpu().numpy()
    if any(variable is lengthscale for variable in variables):
        point = flatten([variable.get() for variable in variables])
        lower, upper = (flatten(list(ends)) for ends in zip(*(v.bounds() for v in variables)))
        free = np.flatnonzero((point > lower + ON_BOUND) & (point < upper - ON_BOUND))
        # Beside a bound the stencil moves inwards, where a narrower one would be jagged again.
        steps = ((upper - lower) / (2 * max(_STENCIL) + 1)).clip(max=_STEP)
        margins = (max(_STENCIL) + 0.1) * steps
        point[free] = point.clip(lower + margins, upper - margins)[free]
        curvature = np.zeros((len(free), len(free)))
        for row, index in enumerate(free):
            for offset, weight in _STENCIL.items():
                shifted = point.copy()
                shifted[index] += offset * steps[index]
                curvature[row] -= weight * _gradient(objective, shifted)[free] / steps[index]
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        variances = np.full(len(point), np.nan)
        variances[free] = vectors**2 @ (1 / values.clip(min=_LEAST_CURVATURE))
        own = np.concatenate([np.full(v.parameter.numel(), v is lengthscale) for v in variables])
        errors = np.sqrt(variances[own]) / math.log(2)
    errors = errors.reshape(-1, dim)[shortest, np.arange(dim)]
    return torch.from_numpy(np.where(errors > _LARGEST_ERROR, np.inf, errors))


def _gradient(objective: Objective, point: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of the objective in its variables, which are left at `point`."""
    parameters = [variable.parameter for variable in objective.variables]
    vector = parameters[0].new_tensor(point).requires_grad_()
    pieces = vector.split([parameter.numel() for parameter in parameters])
    raws = [v.raw(piece.view_as(v.parameter)) for v, piece in zip(objective.variables, pieces)]
    for parameter, raw in zip(parameters, raws):
        parameter.data.copy_(raw.detach())
    slopes = torch.autograd.grad(objective(), parameters, materialize_grads=True)
    return torch.autograd.grad(raws, vector, slopes)[0].cpu().numpy()
