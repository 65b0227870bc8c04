"""`fit`: the whole procedure."""

import warnings
from collections.abc import Sequence

from gpytorch.models import ExactGP
from gpytorch.utils.warnings import NumericalWarning

from gpsparse._checks import positive_integer, smoothness_candidates
from gpsparse.fitting.objective import Objective
from gpsparse.fitting.optimiser import choose_nu, maximise, round_to_powers_of_two
from gpsparse.fitting.result import FitResult
from gpsparse.fitting.safeguards import allow_for_rounding, hold_at_width, rounding_as_noise
from gpsparse.fitting.uncertainty import Uncertainty
from gpsparse.fitting.variables import ON_BOUND, snapshot
from gpsparse.grids.grid import SparseGrid
from gpsparse.models.likelihood import forget_rounding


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
        max_iterations: Of each L-BFGS run. If the last does not converge, there is a warning.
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
        names = objective.layout.names if names is None else tuple(map(str, names))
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
