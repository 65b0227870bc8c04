"""The two cases in which `fit` departs from the plain likelihood."""

import math

import numpy as np
import torch
from torch import Tensor

from gpsparse.fitting.holdout import amplification, outermost, seen_part
from gpsparse.fitting.objective import Objective
from gpsparse.fitting.variables import restored
from gpsparse.inference.noisy import DENSE_LIMIT
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.likelihood import NoiselessLikelihood

# The likelihood's choice is overruled only if its held-out error is this many times larger.
_CLEARLY_WORSE = 1.3
# Rounding matters once it explains this much of the mean square that the outermost blocks add. The
# bar is higher for large designs, where noise makes variances slow.
_ROUNDING_SHARE, _ROUNDING_SHARE_IF_LARGE = 0.01, 0.25
# Up to this many coarse points fix the lengthscales, when rounding swamps the finer surpluses.
_COARSE_POINTS = 2500
# The noise is overstated, by these factors in variance, if solves would take more iterations.
_FEW_ITERATIONS, _OVERSTATEMENTS = 100, (1, 30, 900)
# More rounded outputs than this share one noise ratio, and so one factorisation.
_SEPARATE_OUTPUTS = 8
# Fewer digits than this suggest exact values, such as counts; more are as good as exact.
_DIGITS = range(4, 13)
# Fewer distinct values could all end in zeros by chance.
_MIN_DISTINCT = 8


def allow_for_rounding(objective: Objective) -> None:
    """If the outputs were rounded, tell the objective, and restrict it to the coarse points."""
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


@torch.no_grad()
def rounding_as_noise(objective: Objective) -> Tensor | None:
    """The likelihood's `log_rounding`, if interpolation would amplify the rounding too much."""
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
