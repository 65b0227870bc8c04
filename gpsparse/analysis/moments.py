"""The mean of f over the inputs, and how its variance divides among them."""

import math
from typing import Any, NamedTuple, Self

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse._checks import as_float64, require_finite
from gpsparse.inference.posterior import Posterior
from gpsparse.models.conditioning import posterior_of, require_own_units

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


def _read(model: ExactGP) -> tuple[Posterior, Tensor]:
    """The model's posterior and its constant prior mean."""
    posterior = posterior_of(model)
    if extra := posterior.extra_points:
        raise NotImplementedError(
            f"Closed forms need all the data on the design; this model has {extra} extra points. "
            "Analyse the model that `get_fantasy_model` was called on."
        )
    prior = posterior.prior_mean
    if (prior != prior[..., :1]).any():
        raise NotImplementedError(
            "Closed forms need a constant prior mean; this model's varies. Use a ConstantMean or a "
            "ZeroMean."
        )
    return posterior, prior[..., 0]


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return torch.where(whole > 0, part / whole, 0)


@torch.no_grad()
def integral(model: ExactGP) -> Integral:
    """E f(x) over the inputs, with its posterior variance. O(N).

    On a box, multiply the mean by the box's volume, and the variance by its square, to get ∫ f dx.
    """
    require_own_units(model, "outcome_transform")
    posterior, constant = _read(model)
    mean, variance = posterior.integral()
    return Integral(*torch.broadcast_tensors(constant + mean, variance))


@torch.no_grad()
def sobol_indices(model: ExactGP) -> SobolIndices:
    """First-order and total indices of the posterior mean, to about 1e-13. O(N) after set-up.

    The set-up is cubic in an axis's nodes, of which there may be 2,049.
    """
    posterior, _ = _read(model)
    *parts, whole = posterior.variance_parts()
    shares = (_share(part, whole).clamp(0, 1) for part in parts)
    return SobolIndices(*shares).named(posterior.layout.names)


@torch.no_grad()
def second_order_indices(model: ExactGP) -> Tensor:
    """The share of the posterior mean's variance that each pair of inputs has only together.

    Entry [j, k] is (Var E[f | xⱼ, xₖ] − Var E[f | xⱼ] − Var E[f | xₖ]) / Var f. The result is
    (d, d) or (outputs, d, d), symmetric, and zero on the diagonal. O(N + d²), after the set-up of
    `sobol_indices`.
    """
    return _read(model)[0].pair_shares().clamp(0, 1)


@torch.no_grad()
def main_effect(model: ExactGP, axis: int | str, values: Any) -> MainEffect:
    """E[f | xⱼ = value], the average over all other inputs, with its posterior variance.

    It is not centred: its own average is `integral(model).mean`. O(N) a value.

    Args:
        axis: j, or that input's name.
        values: Of any shape, in the input's own units.
    """
    require_own_units(model, "input_transform")
    require_own_units(model, "outcome_transform")
    posterior, constant = _read(model)
    layout, values = posterior.layout, as_float64(values, "values")
    axis = layout.axis(axis)
    require_finite(values, "values", "Remove them.")
    # The other columns are never read. A spare row spares the layers below an empty input.
    x = layout.box.quantiles(values.new_full((values.numel() + 1, layout.dim), 0.5))
    x[1:, axis] = values.flatten()
    mean, variance = posterior.main_effect(axis, x.to(constant.device))
    parts = (
        part[..., 1:] for part in torch.broadcast_tensors(constant[..., None] + mean, variance)
    )
    shaped = (part.reshape((*part.shape[:-1], *values.shape)) for part in parts)
    if posterior.outputs_last:
        return MainEffect(*(part.movedim(-1 - values.ndim, -1) for part in shaped))
    return MainEffect(*shaped)


@torch.inference_mode(False)
@torch.no_grad()
def sobol_intervals(model: ExactGP, level: float = 0.95) -> tuple[SobolIndices, SobolIndices]:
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
    posterior, _ = _read(model)
    parts = posterior.drawn_variance_parts(pairs, torch.Generator().manual_seed(0))
    first, total, whole = (part[..., None, None, :] for part in posterior.variance_parts())
    estimate = _share(torch.cat([first, total], -1), whole)
    drawn = _share(parts[..., :-1], parts[..., -1:])
    # Half the difference within a pair is the part of a variance that is linear in the deviation.
    linear = (parts - parts.flip(-3)) / 2
    unbiased = estimate + _share(linear[..., :-1] - estimate * linear[..., -1:], whole)
    tails = drawn.new_tensor([(1 - level) / 2, (1 + level) / 2])
    ends = torch.stack([part.flatten(-3, -2).quantile(tails, dim=-2) for part in (drawn, unbiased)])
    low, high = (
        SobolIndices(*end.clamp(0, 1).chunk(2, -1)).named(posterior.layout.names)
        for end in (ends[:, 0].amin(0) - _ROUNDING, ends[:, 1].amax(0) + _ROUNDING)
    )
    return low, high
