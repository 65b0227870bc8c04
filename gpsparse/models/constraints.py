"""The constraints on lengthscales and output scales."""

from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from torch import Tensor


class OutOfBounds(ValueError, RuntimeError):
    """BoTorch draws from a prior again after a `RuntimeError` with GPyTorch's words for this."""


def interior(constraint: Interval) -> tuple[Tensor, Tensor]:
    """Bounds a little inside a constraint's, where its raw parameter is still finite."""
    lower, upper = constraint.lower_bound.double(), constraint.upper_bound.double()
    room = upper - lower
    margins = [
        1e-6 * torch.minimum(bound.abs(), room).nan_to_num(posinf=0) for bound in (lower, upper)
    ]
    return lower + margins[0], upper - margins[1]


class LogScale(Positive):
    """Any positive value, whose logarithm is the raw parameter.

    Args:
        least, most: The range for optimisers that take their bounds from constraints, as BoTorch's
            do. It keeps a long trial step from overflowing.
    """

    def __init__(self, least: float = 1e-150, most: float = 1e150, **_: Any) -> None:
        super().__init__(transform=torch.exp, inv_transform=torch.log)
        self.least, self.most = least, most

    def __iter__(self) -> Iterator[Tensor]:
        return iter(torch.tensor([self.least, self.most], dtype=torch.float64))
