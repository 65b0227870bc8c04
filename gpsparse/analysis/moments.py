"""The mean of f over the inputs, and how its variance divides among them.

The costs and accuracies given here are those of the closed forms on a sparse grid. For any other
model, the same quantities come from quasi-Monte Carlo, with a `SamplingWarning` that says so.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse._checks import as_float64, require_finite
from gpsparse.analysis.sampling import QuasiMonteCarlo, SamplingWarning, share
from gpsparse.models.conditioning import require_own_units
from gpsparse.models.gp import as_surrogate
from gpsparse.surrogate import Moments, NoClosedForm, Surrogate

# Pairs of draws for intervals: at least, enough for this many beyond each end, and at most.
_PAIRS, _IN_TAIL, _MOST_PAIRS = 250, 10, 10_000
# The rounding error of an index.
_ROUNDING = 1e-13


class Integral(NamedTuple):
    """The posterior mean and variance of the average of f: scalars, or (outputs,)."""

    mean: Tensor
    variance: Tensor


class _SobolFields(NamedTuple):
    first_order: Tensor
    total: Tensor


class SobolIndices(_SobolFields):
    """Fractions of the variance: (d,), or (outputs, d). They are 0 for a constant output.

    Attributes:
        first_order: Var E[f | xⱼ] / Var f.
        total: E Var[f | all but xⱼ] / Var f.
        names: The inputs' names, for plots, or None. It is not a field of the tuple.
    """

    names: tuple[str, ...] | None = None

    def named(self, names: tuple[str, ...]) -> Self:
        """Set `names`, and return the same indices."""
        self.names = names
        return self


class MainEffect(NamedTuple):
    """The posterior mean and variance of E[f | xⱼ = value]: like the values, then any outputs."""

    mean: Tensor
    variance: Tensor


@contextmanager
def _moments(model: Surrogate | ExactGP, what: str) -> Iterator[Moments]:
    """Closed forms if there are any. Otherwise sampling, with a warning once it has been used."""
    surrogate = as_surrogate(model)
    try:
        if not hasattr(surrogate, "closed_forms"):
            raise NoClosedForm(f"the model is a {type(model).__name__}")
        exact = surrogate.closed_forms()
    except NoClosedForm as refusal:
        reason = str(refusal)
    else:
        yield exact
        return
    yield (sampled := QuasiMonteCarlo(surrogate))
    warnings.warn(
        SamplingWarning(what, reason, sampled.evaluations, sampled.standard_error),
        stacklevel=5,  # Past this context manager, the analysis and its `no_grad`.
    )


def _require_independent_inputs(model: Surrogate | ExactGP) -> None:
    if as_surrogate(model).inputs.correlation is not None:
        raise ValueError(
            "Sobol' indices need independent inputs; this model's are correlated. Use "
            "`analysis.shapley_effects`, whose shares of the variance still sum to 1."
        )


@torch.no_grad()
def integral(model: Surrogate | ExactGP) -> Integral:
    """E f(x) over the inputs, with its posterior variance. O(N).

    On a box, multiply the mean by the box's volume, and the variance by its square, to get ∫ f dx.
    """
    require_own_units(model, "outcome_transform")
    with _moments(model, "the integral") as moments:
        return Integral(*torch.broadcast_tensors(*moments.integral()))


@torch.no_grad()
def sobol_indices(model: Surrogate | ExactGP) -> SobolIndices:
    """First-order and total indices of the posterior mean, to about 1e-13. O(N) after set-up.

    The set-up is cubic in an axis's nodes, of which there may be 2,049.
    """
    _require_independent_inputs(model)
    with _moments(model, "the Sobol' indices") as moments:
        *parts, whole = moments.variance_parts()
    shares = (share(part, whole).clamp(0, 1) for part in parts)
    return SobolIndices(*shares).named(as_surrogate(model).inputs.names)


@torch.no_grad()
def second_order_indices(model: Surrogate | ExactGP) -> Tensor:
    """The share of the posterior mean's variance that each pair of inputs has only together.

    Entry [j, k] is (Var E[f | xⱼ, xₖ] − Var E[f | xⱼ] − Var E[f | xₖ]) / Var f. The result is
    (d, d) or (outputs, d, d), symmetric, and zero on the diagonal. O(N + d²), after the set-up of
    `sobol_indices`.
    """
    _require_independent_inputs(model)
    with _moments(model, "the second-order indices") as moments:
        return moments.pair_shares().clamp(0, 1)


@torch.no_grad()
def main_effect(model: Surrogate | ExactGP, axis: int | str, values: Any) -> MainEffect:
    """E[f | xⱼ = value], the average over all other inputs, with its posterior variance.

    Inputs that are correlated with xⱼ follow their distribution given its value.

    It is not centred: its own average is `integral(model).mean`. O(N) a value.

    Args:
        axis: j, or that input's name.
        values: Of any shape, in the input's own units; or levels of a categorical input.
    """
    require_own_units(model, "input_transform")
    require_own_units(model, "outcome_transform")
    inputs = as_surrogate(model).inputs
    axis = inputs.index(axis)
    values = inputs.read_values(axis, values)
    require_finite(values, "values", "Remove them.")
    # A spare value, the input's median, spares the layers below an empty tensor.
    median = inputs.quantiles(values.new_full((1, inputs.dim), 0.5))[:, axis]
    with _moments(model, "the main effect") as moments:
        found = moments.main_effect(axis, torch.cat([median, values.flatten()]))
    parts = (part[..., 1:] for part in torch.broadcast_tensors(*found))
    shaped = (part.reshape((*part.shape[:-1], *values.shape)) for part in parts)
    # A batch of GPyTorch models keeps its dimensions in front.
    if moments.outputs_last:
        return MainEffect(*(part.movedim(-1 - values.ndim, -1) for part in shaped))
    return MainEffect(*shaped)


@torch.inference_mode(False)
@torch.no_grad()
def sobol_intervals(
    model: Surrogate | ExactGP, level: float = 0.95
) -> tuple[SobolIndices, SobolIndices]:
    """The lower and upper ends of intervals for the indices of f itself, given so few runs.

    The indices of some hundreds of posterior draws are computed in closed form. A draw's own
    roughness adds variance to every term, which would keep small indices from ever being zero. So
    each interval spans the percentiles both with that bias and without it, and always holds
    `sobol_indices(model)`. The result is the same at every call.

    Args:
        level: The probability that an interval holds its index, if the model is right.
    """
    if as_float64(level, "level").numel() != 1 or not 0 < level < 1:
        raise ValueError(f"`level` needs one number between 0 and 1; got {level!r}. Try 0.95.")
    pairs = min(max(_PAIRS, math.ceil(_IN_TAIL / (1 - level))), _MOST_PAIRS)
    _require_independent_inputs(model)
    with _moments(model, "the Sobol' indices") as moments:
        first, total, whole = (part[..., None, None, :] for part in moments.variance_parts())
        parts = moments.drawn_variance_parts(pairs, torch.Generator().manual_seed(0))
    names, margin = as_surrogate(model).inputs.names, _ROUNDING
    if isinstance(moments, QuasiMonteCarlo):
        margin += NormalDist().inv_cdf((1 + level) / 2) * moments.standard_error
    estimate = share(torch.cat([first, total], -1), whole)
    drawn = share(parts[..., :-1], parts[..., -1:])
    # Half the difference within a pair is the part of a variance that is linear in the deviation.
    linear = (parts - parts.flip(-3)) / 2
    unbiased = estimate + share(linear[..., :-1] - estimate * linear[..., -1:], whole)
    tails = drawn.new_tensor([(1 - level) / 2, (1 + level) / 2])
    ends = torch.stack([part.flatten(-3, -2).quantile(tails, dim=-2) for part in (drawn, unbiased)])
    low, high = (
        SobolIndices(*end.clamp(0, 1).chunk(2, -1)).named(names)
        for end in (ends[:, 0].amin(0) - margin, ends[:, 1].amax(0) + margin)
    )
    return low, high


def sample_paths(
    model: Surrogate | ExactGP, k: int, *, seed: int | None = None
) -> Callable[[Any], Tensor]:
    """`model.sample_paths`, also for your own `ExactGP` on a (scaled) `SparseGridKernel`."""
    require_own_units(model, "input_transform")
    require_own_units(model, "outcome_transform")
    return as_surrogate(model).sample_paths(k, seed=seed)
