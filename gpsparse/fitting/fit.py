"""`fit`: the whole procedure."""

import warnings
from collections.abc import Sequence

import numpy as np
from gpytorch.models import ExactGP
from gpytorch.utils.warnings import NumericalWarning

from gpsparse._checks import as_float64, positive_integer, positive_per_axis
from gpsparse.fitting.objective import Objective
from gpsparse.fitting.optimiser import choose_nu, maximise, round_to_powers_of_two
from gpsparse.fitting.result import FitResult
from gpsparse.fitting.variables import snapshot

# Rounding is allowed for only if that gains this much log likelihood per observation.
_ROUNDING_EVIDENCE = 0.05


def fit(
    model: ExactGP,
    *,
    nu: float | Sequence[float] | None = None,
    per_axis: bool = False,
    powers_of_two: bool = False,
    names: Sequence[str] | None = None,
    max_iterations: int = 300,
) -> FitResult:
    """Maximise the marginal likelihood, plus any priors, within any constraints.

    The output scale and a constant mean have closed forms, and the rest is bounded L-BFGS, from the
    present lengthscales, in variables that have no units. The mean stays within the range of y, and
    λ / width within 2⁻⁸ to 2²⁰. Parameters with `requires_grad=False` stay as they are.

    The model ends in eval mode and in float64. If the fit raises, the model is as it was.

    Args:
        model: A `SparseGridGP`, or any `ExactGP` on a (scaled) `SparseGridKernel`.
        nu: Values of ν to choose from. Default: keep the kernel's.
        per_axis: Choose ν for each axis, rather than one for all.
        powers_of_two: Restrict λ to 2^p × width, with p an integer.
        names: The inputs' names, for the table.
        max_iterations: Of each L-BFGS run. If the last does not converge, there is a warning.
    """
    iterations = positive_integer(max_iterations, "max_iterations")
    candidates = []
    if nu is not None:
        count = positive_integer(as_float64(nu, "nu").numel(), "len(nu)")
        candidates = positive_per_axis(nu, count, "nu", finite=False).tolist()
    elif per_axis:
        raise ValueError("`per_axis` needs values to choose from; got none. Pass nu=[1.5, 2.5, 3.5].")
    restore = snapshot(model)
    try:
        objective = Objective(model.double().train())
        dim = objective.grid.dim
        names = tuple(f"x{axis}" for axis in range(dim)) if names is None else tuple(map(str, names))
        if len(names) != dim:
            raise ValueError(f"`names` needs {dim} names, one per axis; got {len(names)}.")

        def search() -> tuple[float, bool]:
            if candidates:
                choose_nu(objective, candidates, per_axis, iterations)
            return maximise(objective, objective.variables, iterations)

        value, converged = search()
        log_floor, gain = objective.best_floor()
        if gain > _ROUNDING_EVIDENCE * objective.count:
            objective.use_floor(log_floor)
            value, converged = search()
        if powers_of_two and objective.lengthscale.parameter.requires_grad:
            value, _ = round_to_powers_of_two(objective, iterations)
        rounding = objective.commit()
        if not converged:
            warnings.warn(
                f"The fit did not converge in {iterations} iterations. The model holds the best "
                "values found; call `fit` again, or raise `max_iterations`.",
                NumericalWarning,
                stacklevel=2,
            )
    except BaseException as error:
        restore()
        error.add_note("The fit failed, and the model is as it was.")
        raise
    model.eval()
    return FitResult(
        grid=objective.grid,
        names=names,
        nu=objective.kernel.nu,
        lengthscale=objective.kernel.lengthscale.detach().reshape(-1, dim).amin(0).cpu(),
        flags=_flags(objective),
        log_likelihood=objective.log_likelihood(value),
        converged=converged,
        estimated=objective.estimated,
        rounding=0.0 if rounding is None else float(rounding.max()),
    )


def _flags(objective: Objective) -> tuple[str, ...]:
    variable, grid = objective.lengthscale, objective.grid
    value, lower, upper = (
        part.reshape(-1, grid.dim).amin(0).tolist() for part in (variable.get(), *variable.bounds())
    )
    flags = []
    for axis, size in enumerate(grid._index_set.axis_sizes[grid._index_set.tops]):
        gap = np.diff(np.sort(grid._nodes[:size])).min(initial=1)
        # Below a fifth of the spacing, all lengthscales give the same uncorrelated values.
        if size == 1 or not objective.informative or np.exp(value[axis]) < gap / 5:
            flags.append("not identified")
        elif value[axis] < lower[axis] + 1e-3:
            flags.append("lower bound")
        else:
            flags.append("upper bound" if value[axis] > upper[axis] - 1e-3 else "")
    return tuple(flags)
