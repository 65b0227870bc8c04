"""`fit`: choosing a sparse-grid GP's hyperparameters by maximum likelihood.

`fit` builds an `Objective`, and runs `maximise` on it. `choose_nu` and `round_to_powers_of_two`
search the discrete choices around that.

The rest of the file is the two safeguards. If the outputs were rounded, `allow_for_rounding` keeps
the rounding from passing for roughness during the search, and `rounding_as_noise` then decides
whether the model should smooth it. `hold_at_width` overrules short lengthscales that predict
held-out points badly.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from gpytorch.models import ExactGP
from gpytorch.utils.warnings import NumericalWarning
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from gpsparse._checks import positive_integer, smoothness_candidates
from gpsparse.fitting.objective import (
    ON_BOUND,
    Objective,
    Variable,
    flatten,
    lengthscale_variable,
    restored,
    snapshot,
)
from gpsparse.fitting.refinement import amplification, outermost, seen_part
from gpsparse.fitting.result import FitResult, Uncertainty
from gpsparse.grids.grid import SparseGrid
from gpsparse.inference.noisy import DENSE_LIMIT
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.likelihood import NoiselessLikelihood, forget_rounding

_OUT_OF_ITERATIONS = 1  # SciPy's status.

# The likelihood's choice is overruled only if its held-out error is this many times larger.
_CLEARLY_WORSE = 1.3
# Rounding is treated as noise once it explains this fraction of the mean square that the outermost
# blocks add to the mean. Large designs need a larger fraction, as noise makes their variances slow.
_ROUNDING_SHARE, _ROUNDING_SHARE_IF_LARGE = 0.01, 0.25
# Up to this many coarse points fix the lengthscales, when rounding swamps the finer surpluses.
_COARSE_POINTS = 2500
# If conjugate gradients need more iterations than this, the rounding's variance is multiplied by
# each of these factors in turn, since more noise makes them converge sooner.
_FEW_ITERATIONS, _OVERSTATEMENTS = 100, (1, 30, 900)
# If more outputs than this are rounded, they share one noise ratio, and so one factorisation.
_SEPARATE_OUTPUTS = 8
# The numbers of digits that count as rounding. Fewer suggest exact values, such as counts, and more
# are as good as exact.
_DIGITS = range(4, 13)
# Rounding is looked for only among this many distinct values. Fewer could end in zeros by chance.
_MIN_DISTINCT = 8


def fit(
    model: ExactGP,
    *,
    nu: float | Sequence[float] | None = None,
    per_axis: bool = False,
    powers_of_two: bool = False,
    safeguards: bool = True,
    names: Sequence[str] | None = None,
    max_iterations: int = 300,
) -> FitResult:
    """Maximise the marginal likelihood, plus any priors, within any constraints.

    The output scale and a constant mean have closed forms, and the rest is bounded L-BFGS, from the
    present lengthscales, in variables that have no units. The mean stays within the range of y, and
    λ between the node spacing and 2¹² widths. Parameters with `requires_grad=False` are left alone.

    The model ends in eval mode and in float64. If the fit raises, the model is as it was.

    Args:
        model: A `SparseGridGP`, or any `ExactGP` on a (scaled) `SparseGridKernel`.
        nu: Values of ν to choose from. Default: keep the kernel's.
        per_axis: Choose ν for each axis, rather than one for all.
        powers_of_two: Restrict λ to 2^p × width, with p an integer.
        safeguards: Two departures from the plain likelihood, each taken only on clear evidence and
            reported in the result. Rounding in y is treated as noise if interpolating it would
            spoil the model. Lengthscales are held at the box's width if shorter ones predict
            held-out points worse.
        names: The inputs' names, for the table. Default: the grid's.
        max_iterations: The limit for each L-BFGS search. It warns if the last does not converge.
    """
    iterations = positive_integer(max_iterations, "max_iterations")
    candidates = [] if nu is None else smoothness_candidates(nu)
    if per_axis and not candidates:
        raise ValueError(
            "`per_axis` needs values to choose from; got none. Pass nu=[1.5, 2.5, 3.5]."
        )
    restore = snapshot(model)
    try:
        forget_rounding(model.likelihood)
        objective = Objective(model.double().train())
        dim = objective.layout.dim
        names = objective.layout.inputs.names if names is None else tuple(map(str, names))
        if len(names) != dim:
            raise ValueError(f"`names` needs {dim} names, one per axis; got {len(names)}.")

        def optimise() -> bool:
            return maximise(objective, objective.variables, iterations).converged

        if safeguards:
            allow_for_rounding(objective)
        if candidates:
            choose_nu(objective, candidates, per_axis, iterations)
        converged = optimise()
        log_rounding = rounding_as_noise(objective)
        if log_rounding is None and objective.rows is not None:
            objective.rows = None
            converged = optimise()
        if held := safeguards and log_rounding is None and hold_at_width(objective):
            converged = optimise()
        flags, uncertainty = _flags(objective, held), Uncertainty(objective)
        if powers_of_two and objective.lengthscale.parameter.requires_grad:
            round_to_powers_of_two(objective, iterations)
        log_likelihood = objective.log_likelihood()
        profile, rounding = objective.commit(), 0.0
        if log_rounding is not None:
            model.likelihood.log_rounding = log_rounding
            deviations = ((log_rounding + profile.log_scale) / 2).exp() * objective.outputs.spread
            rounding = float(deviations[objective.outputs.varies].max())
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
        grid=SparseGrid.from_layout(objective.layout),
        names=names,
        nu=objective.kernel.nu,
        lengthscale=objective.kernel.lengthscale.detach().reshape(-1, dim).amin(0).cpu(),
        search_flags=flags,
        log_likelihood=log_likelihood,
        converged=converged,
        estimated=objective.estimated,
        rounding=rounding,
        noise_on_bound=objective.noise_on_bound(),
        uncertainty=uncertainty,
    )


def _flags(objective: Objective, held: bool) -> tuple[str, ...]:
    """Per axis, why its lengthscale was not free to move, or "". See `FitResult.flags`."""
    variable, layout = objective.lengthscale, objective.layout
    columns = (
        part.reshape(-1, layout.dim).amin(0) for part in (variable.get(), *variable.bounds())
    )
    flags = []
    for top, value, lower, upper in zip(layout.tops, *columns):
        if top == 0 or not objective.outputs.varies.any():
            flags.append("not identified")
        elif not variable.parameter.requires_grad:
            flags.append("frozen")
        elif value < lower + ON_BOUND:
            flags.append("held at width" if held and lower == 0 else "lower bound")
        else:
            flags.append("upper bound" if value > upper - ON_BOUND else "")
    return tuple(flags)


class Outcome(NamedTuple):
    """The objective's best value, and whether the search converged."""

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
            # Return a high loss that rises away from the best point, so the line search retreats.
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
    # A failed line search counts as converged: it has reached the rounding or sampling error of the
    # likelihood itself.
    return Outcome(-best[0] * objective.outputs.count, result.get("status") != _OUT_OF_ITERATIONS)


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


def _set_nu(objective: Objective, nu: Sequence[float] | float) -> None:
    objective.kernel.nu = nu
    fresh = lengthscale_variable(objective.kernel, objective.layout, objective.extra_points)
    objective.lengthscale.lower, objective.lengthscale.upper = fresh.lower, fresh.upper


def round_to_powers_of_two(objective: Objective, iterations: int) -> Outcome:
    """Round log₂(λ / width), then step by ±1, on one axis or on all, while that helps."""
    lengthscale = objective.lengthscale
    others = [variable for variable in objective.variables if variable is not lengthscale]
    lower, upper = (end / math.log(2) for end in lengthscale.bounds())
    fixed = lower == upper
    lower, upper = (lower - 1e-9).ceil(), (upper + 1e-9).floor()
    if ((lower > upper) & ~fixed).any():
        raise ValueError(
            "`powers_of_two` needs a lengthscale constraint that admits some 2^p × width on every "
            "axis; this one does not. Widen it."
        )

    def attempt(exponents: torch.Tensor) -> Outcome:
        lengthscale.parameter.data.copy_(lengthscale.raw(exponents * math.log(2)))
        return maximise(objective, others, iterations)

    best = (lengthscale.get() / math.log(2)).round()
    lower, upper = torch.where(fixed, best, lower), torch.where(fixed, best, upper)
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


def allow_for_rounding(objective: Objective) -> None:
    """If the outputs were rounded, give the objective their rounding variance.

    On a large design, also restrict it to the coarse points, whose surpluses exceed the rounding.
    """
    outputs, index_set = objective.outputs, objective.layout.index_set
    if not (isinstance(objective.model.likelihood, NoiselessLikelihood) and outputs.varies.any()):
        return
    deviations = torch.zeros_like(outputs.spread)
    found = [rounding_deviation(y) for y in outputs.values[outputs.varies]]
    deviations[outputs.varies] = deviations.new_tensor(found)
    if not deviations.any():
        return
    objective.log_rounding = (2 * (deviations / outputs.spread).log()).clamp_min(-1e4)
    depths = index_set.levels.sum(1)
    sizes = np.bincount(depths, index_set.block_sizes).cumsum()
    coarse = depths <= max((sizes <= _COARSE_POINTS).sum() - 1, 2)
    if not coarse.all() and not objective.extra_points:
        objective.rows = deviations.new_tensor(index_set.per_row(coarse))[:, None]


def rounding_deviation(y: Tensor) -> float:
    """The standard deviation of the errors from rounding one output, (n,); 0 if there are none.

    Recognised: float32, a fixed number of significant digits, and a fixed number of decimals.
    """
    values = np.unique(np.abs(y[y.isfinite() & (y != 0)].cpu().numpy()))
    if len(values) < _MIN_DISTINCT or not 1e-200 < values[0] <= values[-1] < 1e200:
        return 0.0
    exponents = np.floor(np.log10(values))
    candidates = [
        10.0 ** (leading - digits + 1)
        for digits in _DIGITS
        for leading in (np.full_like(values, exponents[-1]), exponents)
    ]
    candidates.append(2.0 ** (np.floor(np.log2(values)) - 23))
    for steps in sorted(candidates, key=np.sum, reverse=True):
        if _multiples(values, steps):
            # Values on a much coarser lattice, as a polynomial's are at dyadic nodes, are exact.
            exact = _multiples(values, 5 * steps) or _multiples(values, 2 * steps)
            return 0.0 if exact else math.sqrt(np.mean(steps**2) / 12)
    # Beside a large offset, the rounding of float64 itself is no longer small.
    spacing = float(np.spacing(values[-1]))
    return spacing / math.sqrt(12) if spacing > 1e-11 * np.ptp(values) else 0.0


def _multiples(values: np.ndarray, steps: np.ndarray) -> bool:
    ratios = values / steps
    return bool((np.abs(ratios - ratios.round()) <= 1e-15 * ratios).all())


@torch.no_grad()
def rounding_as_noise(objective: Objective) -> Tensor | None:
    """A `log_rounding` for the likelihood, or None if the rounding is harmless to interpolate."""
    model, outputs, log_rounding = objective.model, objective.outputs, objective.log_rounding
    large = objective.layout.size > DENSE_LIMIT
    if log_rounding is None or (large and outputs.values.isnan().any()):
        return None
    with restored(model):
        log_scale = objective.commit().log_scale
        posterior = posterior_of(model)
        blocks = outermost(posterior)
        share = _ROUNDING_SHARE_IF_LARGE if large else _ROUNDING_SHARE
        amplified = amplification(posterior, blocks) * log_rounding.exp() * outputs.spread**2
        matters = outputs.varies & (
            amplified > share * seen_part(posterior, blocks).square().mean(-1)
        )
        if not matters.any():
            return None
        log_ratio = torch.where(matters, log_rounding - log_scale, -math.inf)
        if matters.sum() > _SEPARATE_OUTPUTS:
            log_ratio[matters] = log_ratio[matters].median()
        for factor in _OVERSTATEMENTS:
            model.likelihood.log_rounding = log_ratio + math.log(factor)
            if posterior_of(model).converges_within(_FEW_ITERATIONS):
                return log_ratio + math.log(factor)
    return None


def hold_at_width(objective: Objective) -> bool:
    """Raise the lower bound on λ to the box's width, if that clearly predicts better.

    On a function much smoother than ν says, the many fine points favour a small output scale, and
    short lengthscales make up for it at the cost of accuracy near the boundary.
    """
    variable = objective.lengthscale
    found, (lower, upper) = variable.get().clone(), variable.bounds()
    raised = torch.maximum(lower, upper.clamp_max(0))
    free = variable.parameter.requires_grad and not hasattr(objective.kernel, "lengthscale_prior")
    if objective.noisy or not free or (found >= raised).all():
        return False

    def held_out_error(log_lengthscale: Tensor) -> float:
        with restored(objective.model), torch.no_grad():
            variable.set(log_lengthscale)
            objective.commit()
            posterior = posterior_of(objective.model)
            part = seen_part(posterior, outermost(posterior))
            return float((part / objective.outputs.spread[..., None]).norm())

    if _CLEARLY_WORSE * held_out_error(torch.maximum(found, raised)) >= held_out_error(found):
        return False
    variable.lower = raised
    variable.set(found)
    return True
