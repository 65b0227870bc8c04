"""What `fit` maximises: the log marginal likelihood plus log priors, in variables without units.

`Objective` wraps each of a model's parameters in a `Variable`, scaled by the inputs' widths or by
the summaries of y in `OutputSummary`, so that the search does not depend on the user's units. The
output scale and a constant mean are *profiled out* where possible: set to their best values in
closed form, and hidden from the optimiser.

`lengthscale_limits` gives the range of the search, and `snapshot` lets a failed fit be undone.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn import Module, Parameter

from gpsparse.axes.matern import MARKOV_SMOOTHNESS
from gpsparse.core.cholesky import axis_factor
from gpsparse.grids.layout import Layout
from gpsparse.grids.rules import Rule
from gpsparse.inputs.distributions import Floats
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.kernel import SparseGridKernel, interior

# The largest log₂(λ / width) that is searched, unless the design's penalty is nearly as large. On
# an input that acts linearly the likelihood rises without end, and so does the variance.
_LONGEST = 12
# The smallest log₂(λ / width) that is searched. Accuracy is tested down to this value.
_SHORTEST = -8
#: L-BFGS-B can stop this far short of a bound that holds it.
ON_BOUND = 1e-3

_EPS = torch.finfo(torch.float64).eps
# Rounding moves a sum of some hundreds of terms by up to this fraction of itself.
_ROUNDING = 32 * _EPS
# Rounding leaves less than this of a balance whose terms are below a million.
_LARGEST_REMAINDER = 1e-9
# The range of log(output scale / spread²). Long lengthscales need enormous scales.
_LOG_SCALES = -80, 400


@dataclass
class Variable:
    """A model's parameter, as a variable v without units for the optimiser.

    The parameter's value is offset + unit × v, or unit × exp(v) if `offset` is None. `lower` and
    `upper` bound v.
    """

    parameter: Parameter
    constraint: Interval | None
    unit: Tensor
    offset: Tensor | None
    lower: Tensor | float = -math.inf
    upper: Tensor | float = math.inf

    def _encode(self, value: Tensor) -> Tensor:
        if self.offset is None:
            return (value / self.unit).clamp_min(0).log()
        return (value - self.offset) / self.unit

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The range to search. Where it lies outside the user's constraint, the constraint wins."""
        zeros = torch.zeros_like(self.parameter.data)
        lower, upper = zeros + self.lower, zeros + self.upper
        if self.constraint is None:
            return lower, upper
        least, most = (self._encode(bound + zeros) for bound in interior(self.constraint))
        return lower.clamp(least, most), upper.clamp(least, most)

    def get(self) -> Tensor:
        """The current v."""
        raw = self.parameter.data
        return self._encode(raw if self.constraint is None else self.constraint.transform(raw))

    def raw(self, v: Tensor) -> Tensor:
        """The raw parameter that gives this v, differentiably."""
        value = self.unit * v.exp() if self.offset is None else self.offset + self.unit * v
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def set(self, v: Tensor | float) -> None:
        """Set the parameter from v, clamped to its bounds."""
        lower, upper = self.bounds()
        self.parameter.data.copy_(self.raw(torch.as_tensor(v).to(lower).clamp(lower, upper)))


class OutputSummary:
    """Summaries of the targets y, (..., n), one per output.

    Args:
        residuals: y less the prior mean, if that has no offset to learn.

    Attributes:
        values: (..., n) the targets themselves.
        least, centre, most: The minimum, median and maximum.
        varies: False for an output that is constant to rounding, which says nothing about λ.
        spread: The root mean square about the median; for a constant output, its rounding.
        counts, count: The observations of each output that varies, and their total (at least 1).
    """

    def __init__(self, y: Tensor, residuals: Tensor | None = None) -> None:
        self.least, self.most = y.nan_to_num(math.inf).amin(-1), y.nan_to_num(-math.inf).amax(-1)
        self.centre = y.nanmedian(-1).values
        size, span = torch.maximum(self.most, -self.least), self.most - self.least
        # What is left when large terms cancel is tiny, and has only a few significant bits.
        remainder = (size < _LARGEST_REMAINDER) & ((y.bfloat16() == y) | y.isnan()).all(-1)
        self.varies = (span > _ROUNDING * size) & ~remainder
        deviation = ((y - self.centre[..., None]) / span[..., None]).square().nanmean(-1).sqrt()
        rounding = torch.where(size > 0, span.maximum(_EPS * size), _EPS)
        self.spread = torch.where(self.varies, span * deviation, rounding)
        if residuals is not None:
            # If the prior mean is fixed and differs from a constant output, the kernel has to
            # explain the difference, so that output counts as varying.
            offset = residuals.abs().amax(-1)
            unexplained = ~self.varies & (offset > _ROUNDING * size) & ~remainder
            self.spread = torch.where(unexplained, offset, self.spread)
            self.varies = self.varies | unexplained
        self.counts = (~y.isnan()).sum(-1) * self.varies
        self.values = y
        self.count = max(int(self.counts.sum()), 1)


class Profile(NamedTuple):
    """The likelihood at the best constant mean and output scale, per output.

    Attributes:
        log_likelihood: Its value, with y in units of its spread.
        mean_change, log_scale_change: The steps from the current variables to the best ones.
        log_scale: The best log(output scale / spread²).
    """

    log_likelihood: Tensor
    mean_change: Tensor
    log_scale_change: Tensor
    log_scale: Tensor


class Objective:
    """The log likelihood plus log priors of a float64 model, as a function of its `variables`.

    Unless `keep_values`, building it resets the scale, mean and noise to their starting values.

    Attributes:
        lengthscale: The variable log(λ / width).
        variables: Those that the optimiser moves, which leaves out the profiled ones.
        log_rounding: None, or per output log(variance of the rounding errors / spread²). That
            variance is added to the surpluses', so that rounding is not mistaken for roughness.
        rows: None, or an (N, 1) mask of a downward-closed part of the design to fit on.
        noisy, estimated: Whether there is noise; whether the likelihood is a stochastic estimate.
    """

    def __init__(self, model: ExactGP, keep_values: bool = False) -> None:
        self.model, self.kernel = model, only_kernel(model)
        with torch.no_grad():
            posterior = posterior_of(model)
        y = posterior.targets.detach().expand(*posterior.batch_shape, -1)
        self.layout = posterior.layout
        self.outputs = OutputSummary(y, None if _learns_offset(model) else posterior.residuals)
        self.noisy, self.estimated = posterior.noisy, posterior.estimated
        self.extra_points = posterior.extra_points
        self.lengthscale = lengthscale_variable(self.kernel, self.layout, self.extra_points)
        self.variables: list[Variable] = []
        self.log_rounding: Tensor | None = None
        self.rows: Tensor | None = None
        self._noises: list[Variable] = []
        self._mean: Variable | None = None
        self._scale: Variable | None = None
        self._last_log_scale: Tensor | None = None
        for module in model.modules():
            for name, parameter in module.named_parameters(recurse=False):
                if parameter is self.lengthscale.parameter and parameter.requires_grad:
                    self.variables.append(self.lengthscale)
                elif parameter.requires_grad:
                    self._add(module, name, parameter, keep_values)

    def _add(self, module: Module, name: str, parameter: Parameter, keep_value: bool) -> None:
        """Make a parameter one of the `variables`, or profile it out if it has a closed form."""
        variable, start = self._variable(module, name, parameter)
        if start is not None and not keep_value:
            variable.set(start)
        has_prior = any(owner is module for _, owner, *_ in self.model.named_priors())
        closed_form = not (self.noisy or has_prior)
        closed_form &= parameter.shape == self.outputs.spread.shape
        if closed_form and isinstance(module, ScaleKernel) and self._scale is None:
            self._scale = variable
        elif closed_form and isinstance(module, ConstantMean) and self._mean is None:
            self._mean = variable
        else:
            self.variables.append(variable)

    def _variable(
        self, module: Module, name: str, parameter: Parameter
    ) -> tuple[Variable, float | None]:
        """A parameter in units of the data, and its starting value if it has a natural one."""

        def shaped(values: Tensor, reduce: str = "mean") -> Tensor:
            own = parameter.shape[: values.ndim] == values.shape
            values = values if own else getattr(values, reduce)()
            return values.view(values.shape + (1,) * (parameter.ndim - values.ndim))

        constraint, outputs = getattr(module, f"{name}_constraint", None), self.outputs
        spread, centre, zero = (
            shaped(outputs.spread),
            shaped(outputs.centre),
            parameter.new_zeros(()),
        )
        if isinstance(module, ScaleKernel):
            return Variable(parameter, constraint, spread**2, None, *_LOG_SCALES), 0
        if isinstance(module, ConstantMean):
            # Far outside the data, a free mean and a huge scale can explain each other.
            ends = shaped(outputs.least, "min"), shaped(outputs.most, "max")
            lower, upper = ((end - centre) / spread for end in ends)
            return Variable(parameter, constraint, spread, centre, lower, upper), 0
        if isinstance(module, LinearMean) and name == "bias":
            return Variable(parameter, constraint, spread, centre), 0
        if isinstance(module, LinearMean) and parameter.shape[-2] == self.layout.dim:
            return Variable(parameter, constraint, spread / self.lengthscale.unit[:, None], zero), 0
        if "noise" in name and constraint is not None:
            # Between the rounding of float64 and a few times the variance of y.
            self._noises.append(Variable(parameter, constraint, spread**2, None, -40, 2))
            return self._noises[-1], math.log(1e-3)
        as_bounds = constraint if constraint is not None and not constraint.enforced else None
        return Variable(parameter, as_bounds, zero + 1, zero), None

    def profile(self) -> Profile:
        """The likelihood at the best mean and scale.

        Those two are treated as constants. The likelihood is stationary in them, or they are on a
        bound, so its gradient in the other variables is still exact.
        """
        posterior, spread = posterior_of(self.model), self.outputs.spread
        columns = posterior.residuals[..., None] / spread[..., None, None]
        if self._mean is not None:
            columns = torch.nn.functional.pad(columns, (0, 1), value=1)
        (errors, *others), amplification = posterior.innovations(
            columns, self.log_rounding is not None
        )
        log_variances, shares, logdet = (part[..., 0] for part in others)
        scale = posterior.scale
        del posterior, columns  # On the largest designs, each vector takes hundreds of megabytes.
        if self.rows is not None:
            errors, shares = errors * self.rows, shares * self.rows[:, 0]
            logdet = (shares * log_variances).sum(-1, keepdim=True)
        current = (scale[..., 0] / spread[..., None] ** 2).log()
        floor = None
        if self.log_rounding is not None:
            floor = amplification[..., 0].log() + self.log_rounding[..., None]

        def totals(log_scale: Tensor) -> Tensor:
            signal = log_variances + log_scale
            return signal if floor is None else torch.logaddexp(signal, floor)

        def whitened(log_totals: Tensor) -> tuple[Tensor, Tensor]:
            weights = (-0.5 * log_totals).clamp_max(300).exp()
            if self._mean is None:
                return errors[..., 0] * weights, torch.zeros_like(current)
            values, ones = errors.unbind(-1)
            with torch.no_grad():
                constant = ones * weights
                best = (values * weights * constant).sum(-1) / constant.square().sum(-1)
                del constant
            shift = best.clamp(*(end - self._mean.get() for end in self._mean.bounds()))[..., None]
            return torch.addcmul(values, shift, ones, value=-1) * weights, shift

        log_scale = current
        if self._scale is not None:
            with torch.no_grad():
                ends = [
                    current + (end - self._scale.get())[..., None] for end in self._scale.bounds()
                ]
                best = current if self._last_log_scale is None else self._last_log_scale
                # Fisher scoring. Without rounding, its first step is the closed form.
                for _ in range(1 if floor is None else 50):
                    log_totals = totals(best)
                    signal = (log_variances + best - log_totals).exp()
                    observed, expected, information = (
                        (signal * part).sum(-1, keepdim=True).clamp_min(1e-300)
                        for part in (whitened(log_totals)[0].square(), shares, shares * signal)
                    )
                    step = (observed / expected).log() * (expected / information).clamp_max(2)
                    best, previous = (best + step).clamp(*ends), best
                    del log_totals, signal
                    if not (best - previous).abs().max() > 1e-6:
                        break
                self._last_log_scale = best if best.isfinite().all() else None
            log_scale = best + (current - current.detach())

        log_totals = totals(log_scale)
        white, shift = whitened(log_totals)
        terms = white.square().sum(-1)
        del white
        added = log_scale if floor is None else log_totals - log_variances
        terms = terms + (shares * (added + math.log(2 * math.pi))).sum(-1)
        varies = self.outputs.varies
        return Profile(
            torch.where(varies, -(terms + logdet[..., 0]) / 2, 0),
            shift[..., 0],
            (torch.where(varies[..., None], log_scale, 0) - current)[..., 0],
            log_scale[..., 0],
        )

    def __call__(self) -> Tensor:
        """The objective, with y in units of its spread."""
        return self.profile().log_likelihood.sum() + self._log_prior()

    def noise_on_bound(self) -> bool:
        """Whether a learned noise is as low as it may go."""
        return any((noise.get() < noise.bounds()[0] + ON_BOUND).any() for noise in self._noises)

    def _log_prior(self) -> Tensor | float:
        priors = self.model.named_priors()
        return sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in priors)

    @torch.no_grad()
    def log_likelihood(self) -> float:
        """The present log likelihood, without the priors and in the units of y."""
        counts = self.outputs.counts if self.rows is None else self.rows.sum() * self.outputs.varies
        change_of_units = counts * self.outputs.spread.log()
        return float((self.profile().log_likelihood - change_of_units).sum())

    @torch.no_grad()
    def commit(self) -> Profile:
        """Write the profiled values into the model."""
        profile = self.profile()
        if self._mean is not None:
            self._mean.set(self._mean.get() + profile.mean_change)
        if self._scale is not None:
            self._scale.set(self._scale.get() + profile.log_scale_change)
        return profile


def _learns_offset(model: ExactGP) -> bool:
    offsets = ("raw_constant", "bias")
    return any(name.endswith(offsets) and p.requires_grad for name, p in model.named_parameters())


def only_kernel(model: ExactGP) -> SparseGridKernel:
    """The one `SparseGridKernel` of a model."""
    kernels = [module for module in model.modules() if isinstance(module, SparseGridKernel)]
    if len(kernels) != 1:
        raise TypeError(f"This needs a model with one SparseGridKernel; got {len(kernels)}.")
    return kernels[0]


def lengthscale_variable(kernel: SparseGridKernel, layout: Layout, extra_points: int) -> Variable:
    """log(λ / width), where `layout` is the design as the kernel sees it."""
    raw = kernel.raw_lengthscale
    width = raw.new_tensor(layout.inputs.width)
    limits = [raw.new_tensor(ends) for ends in lengthscale_limits(layout, kernel.nu)]
    variable = Variable(raw, kernel.raw_lengthscale_constraint, width, None, *limits)
    if not hasattr(kernel, "lengthscale_prior") and not extra_points:
        # An axis with one node has no effect on the likelihood, so it stays where it is.
        single_node = torch.tensor(layout.tops, device=raw.device) == 0
        variable.lower, variable.upper = (
            torch.where(single_node, variable.get(), end) for end in limits
        )
    return variable


def lengthscale_limits(layout: Layout, nu: Sequence[float]) -> tuple[Floats, Floats]:
    """The least and the greatest log(λ / width) that are worth searching, (d,) each."""
    ceilings = np.maximum(_LONGEST, layout.penalties + 4).clip(max=100)
    axes = zip(layout.rules, layout.tops.tolist(), nu, ceilings)
    longest = np.array([_longest_exponent(*axis) for axis in axes], dtype=np.float64)
    # Once λ is below the node spacing, the values are nearly independent, and the likelihood is
    # flat.
    spacing = np.array([1 / (len(nodes) + 1) for nodes in layout.nodes])
    shortest = np.minimum(np.log2(spacing).clip(min=_SHORTEST), longest)
    return shortest * math.log(2), longest * math.log(2)


def _longest_exponent(rule: Rule, top: int, nu: float, ceiling: float) -> float:
    """The largest log₂(λ / width), in steps of ½, at which an axis can safely be factorised."""
    if nu in MARKOV_SMOOTHNESS:
        return ceiling
    low, high = 2 * _SHORTEST, 2 * _LONGEST + 1
    while high - low > 1:
        middle = (low + high) // 2
        try:
            axis_factor(rule, top, nu, 2 ** (middle / 2 + 0.1))
            low = middle
        except NotPSDError:
            high = middle
    return low / 2


def snapshot(model: ExactGP) -> Callable[[], None]:
    """A function that puts the model back as it is now: values, dtypes, ν and mode."""
    kernel, training = only_kernel(model), model.training
    nu, inputs, targets = kernel.nu, model.train_inputs, model.train_targets
    parameters = [(parameter, parameter.data.clone()) for parameter in model.parameters()]
    buffers = [
        (module, name, buffer.clone())
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False)
    ]

    def restore() -> None:
        model.train(training)
        kernel.nu, model.train_inputs, model.train_targets = nu, inputs, targets
        for parameter, data in parameters:
            parameter.data = data.clone()
            if parameter.grad is not None:
                parameter.grad.data = parameter.grad.data.to(data.dtype)
        for module, name, buffer in buffers:
            setattr(module, name, buffer.clone())

    return restore


@contextmanager
def restored(model: ExactGP) -> Iterator[None]:
    """Whatever happens inside, the model comes out as it went in."""
    restore = snapshot(model)
    try:
        yield
    finally:
        restore()


def flatten(tensors: list[Tensor]) -> np.ndarray:
    """The tensors' entries as one NumPy vector."""
    return torch.cat([tensor.detach().flatten().cpu() for tensor in tensors]).numpy()
