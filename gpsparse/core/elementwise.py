"""Elementwise functions that stay on one thread for short tensors, in backward passes too.

`torch.exp` and `torch.log` go through MKL, which wakes every thread from about 100 numbers on.
While another process holds a core, each call then waits milliseconds for it.
"""

import math

import torch
from torch import Tensor


def exp(x: Tensor) -> Tensor:
    """e^x, as accurate as the rounding of x allows."""
    return torch.exp2(x * math.log2(math.e))


def log(x: Tensor) -> Tensor:
    return torch.xlogy(1, x)


def logaddexp(finite: Tensor, other: Tensor) -> Tensor:
    """log(e^finite + e^other)."""
    return finite + torch.nn.functional.softplus(other - finite, threshold=40)
