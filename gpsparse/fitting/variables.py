"""A model's free parameters as bounded variables without units."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn import Parameter

from gpsparse.axes.matern import MARKOV_SMOOTHNESS
from gpsparse.core.cholesky import axis_factor
from gpsparse.grids.layout import Floats, Layout
from gpsparse.grids.rules import Rule
from gpsparse.models.kernel import SparseGridKernel, interior

# The largest log₂(λ / width) that is searched, unless the design's penalty is nearly as large. On
# an input that acts linearly the likelihood rises without end, and so does the variance.
_LONGEST = 12
# The smallest, which is as far as accuracy is tested.
_SHORTEST = -8
#: L-BFGS-B can stop this far short of a bound that holds it.
ON_BOUND = 1e-3


@dataclass
class Variable:
    """A parameter whose value is offset + unit × v, or unit × exp(v) if `offset` is None."""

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
        raw = self.parameter.data
        return self._encode(raw if self.constraint is None else self.constraint.transform(raw))

    def raw(self, v: Tensor) -> Tensor:
        value = self.unit * v.exp() if self.offset is None else self.offset + self.unit * v
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def set(self, v: Tensor | float) -> None:
        lower, upper = self.bounds()
        self.parameter.data.copy_(self.raw(torch.as_tensor(v).to(lower).clamp(lower, upper)))


def only_kernel(model: ExactGP) -> SparseGridKernel:
    """The one `SparseGridKernel` of a model."""
    kernels = [module for module in model.modules() if isinstance(module, SparseGridKernel)]
    if len(kernels) != 1:
        raise TypeError(f"This needs a model with one SparseGridKernel; got {len(kernels)}.")
    return kernels[0]


def lengthscale_variable(kernel: SparseGridKernel, layout: Layout, extra_points: int) -> Variable:
    """log(λ / width), where `layout` is the design as the kernel sees it."""
    raw = kernel.raw_lengthscale
    width = raw.new_tensor(layout.box.width)
    limits = [raw.new_tensor(ends) for ends in lengthscale_limits(layout, kernel.nu)]
    variable = Variable(raw, kernel.raw_lengthscale_constraint, width, None, *limits)
    if not hasattr(kernel, "lengthscale_prior") and not extra_points:
        # An axis with one node has no effect on the likelihood, so it stays where it is.
        lone = torch.tensor(layout.tops, device=raw.device) == 0
        variable.lower, variable.upper = (torch.where(lone, variable.get(), end) for end in limits)
    return variable


def lengthscale_limits(layout: Layout, nu: Sequence[float]) -> tuple[Floats, Floats]:
    """The least and the greatest log(λ / width) that are worth searching, (d,) each."""
    ceilings = np.maximum(_LONGEST, layout.penalties + 4).clip(max=100)
    axes = zip(layout.rules, layout.tops.tolist(), nu, ceilings)
    longest = np.array([_longest_exponent(*axis) for axis in axes], dtype=np.float64)
    # Values at nodes further apart than λ are all but independent, whatever λ is.
    spacing = np.array([1 / (len(nodes) + 1) for nodes in layout.nodes])
    shortest = np.minimum(np.log2(spacing).clip(min=_SHORTEST), longest)
    return shortest * math.log(2), longest * math.log(2)


def _longest_exponent(rule: Rule, top: int, nu: float, ceiling: float) -> float:
    """The largest log₂(λ / width), in halves, at which an axis can safely be factorised."""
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
    return torch.cat([tensor.detach().flatten().cpu() for tensor in tensors]).numpy()
