"""Searches over an `Objective`: continuous, over ν, and over powers of two."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from linear_operator.utils.errors import NotPSDError

from gpsparse.fitting.objective import Objective
from gpsparse.fitting.variables import Variable, flatten, lengthscale_variable

_OUT_OF_ITERATIONS = 1  # SciPy's status.


class Outcome(NamedTuple):
    value: float
    converged: bool


def maximise(objective: Objective, variables: Sequence[Variable], iterations: int) -> Outcome:
    """Bounded L-BFGS from the present values. The model is left at the best point seen."""
    if not variables:
        with torch.no_grad():
            return Outcome(float(objective()), True)
    lower, upper = (flatten(list(ends)) for ends in zip(*(v.bounds() for v in variables)))
    start = flatten([v.get() for v in variables]).clip(lower, upper)
    parameters = [v.parameter for v in variables]
    best = math.inf, start

    def assign(point: np.ndarray) -> tuple[torch.Tensor, list[torch.Tensor]]:
        vector = parameters[0].new_tensor(point).requires_grad_()
        pieces = vector.split([p.numel() for p in parameters])
        raws = [v.raw(piece.view_as(v.parameter)) for v, piece in zip(variables, pieces)]
        for parameter, raw in zip(parameters, raws):
            parameter.data.copy_(raw.detach())
        return vector, raws

    @torch.enable_grad()
    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        vector, raws = assign(point)
        value = -objective() / objective.outputs.count
        slopes = torch.autograd.grad(value, parameters, materialize_grads=True)
        gradient = torch.autograd.grad(raws, vector, slopes)[0].cpu().numpy()
        if not (value.isfinite() and np.isfinite(gradient).all()):
            if best[0] == math.inf:
                raise NotPSDError(
                    f"The likelihood and its gradient need to be finite at the start; got "
                    f"{-value.item() * objective.outputs.count:g}. Check that the priors allow the "
                    "starting values, and that y² is within the range of float64."
                )
            # A slope that leads back makes the line search retreat.
            return best[0] + 1 + abs(best[0]), point - best[1]
        if value < best[0]:
            best = value.item(), point.copy()
        return value.item(), gradient

    options = {"maxiter": iterations, "maxcor": 30, "ftol": 1e-10, "gtol": 1e-5}
    if objective.estimated:
        # An estimate cannot resolve much less than one unit of log likelihood.
        unit = 1 / objective.outputs.count
        options |= {"ftol": 0.02 * unit, "gtol": unit, "maxls": 5}
    bounds = scipy.optimize.Bounds(lower, upper)
    result = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    assign(best[1])
    # A line search that fails has met the rounding or sampling error of the likelihood itself.
    return Outcome(-best[0] * objective.outputs.count, result.get("status") != _OUT_OF_ITERATIONS)


def _set_nu(objective: Objective, nu: Sequence[float] | float) -> None:
    objective.kernel.nu = nu
    fresh = lengthscale_variable(objective.kernel, objective.layout, objective.extra_points)
    objective.lengthscale.lower, objective.lengthscale.upper = fresh.lower, fresh.upper


def choose_nu(
    objective: Objective, candidates: list[float], per_axis: bool, iterations: int
) -> None:
    """Leave the model at the best common ν, then, if asked, improve it one axis at a time."""

    def values() -> list[torch.Tensor]:
        return [variable.get() for variable in objective.variables]

    def go_to(nu: Sequence[float] | float, point: list[torch.Tensor]) -> None:
        _set_nu(objective, nu)
        for variable, value in zip(objective.variables, point):
            variable.set(value)

    best_value, best_nu, best_point = -math.inf, objective.kernel.nu, values()

    def attempt(nu: Sequence[float] | float, point: list[torch.Tensor], steps: int) -> bool:
        nonlocal best_value, best_nu, best_point
        go_to(nu, point)
        value = maximise(objective, objective.variables, steps).value
        if improved := value > best_value + 1e-3:
            best_value, best_nu, best_point = value, objective.kernel.nu, values()
        return improved

    start = values()
    for nu in candidates:
        attempt(nu, start, iterations)
    changed = per_axis
    while changed:
        changed = False
        for axis in np.flatnonzero(objective.layout.tops):
            for nu in candidates:
                if nu != best_nu[axis]:
                    trial = (*best_nu[:axis], nu, *best_nu[axis + 1 :])
                    changed |= attempt(trial, best_point, min(iterations, 20))
    go_to(best_nu, best_point)


def round_to_powers_of_two(objective: Objective, iterations: int) -> Outcome:
    """Round log₂(λ / width), then step by ±1, on one axis or on all, while that helps."""
    lengthscale = objective.lengthscale
    others = [variable for variable in objective.variables if variable is not lengthscale]
    lower, upper = (end / math.log(2) for end in lengthscale.bounds())
    lone = lower == upper
    lower, upper = (lower - 1e-9).ceil(), (upper + 1e-9).floor()
    if ((lower > upper) & ~lone).any():
        raise ValueError(
            "`powers_of_two` needs a lengthscale constraint that admits some 2^p × width on every "
            "axis; this one does not. Widen it."
        )

    def attempt(exponents: torch.Tensor) -> Outcome:
        lengthscale.parameter.data.copy_(lengthscale.raw(exponents * math.log(2)))
        return maximise(objective, others, iterations)

    best = (lengthscale.get() / math.log(2)).round()
    lower, upper = torch.where(lone, best, lower), torch.where(lone, best, upper)
    best = best.clamp(lower, upper)
    best_value = attempt(best).value
    steps = [*torch.eye(best.numel()).to(best).view(-1, *best.shape), torch.ones_like(best)]
    changed = True
    while changed:
        changed = False
        for step in (sign * step for step in steps for sign in (1, -1)):
            trial = (best + step).clamp(lower, upper)
            if not trial.equal(best) and (value := attempt(trial).value) > best_value + 1e-6:
                best, best_value, changed = trial, value, True
    return attempt(best)
