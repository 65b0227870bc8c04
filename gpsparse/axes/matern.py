"""The Matérn correlation, for any smoothness ν."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

MARKOV_SMOOTHNESS = (0.5, 1.5, 2.5, 3.5, 4.5)


def matern(nu: float, difference: Tensor) -> Tensor:
    """φ_ν at `difference` = (x − x′) / λ, elementwise. ν = ∞ is the Gaussian."""
    if nu == math.inf:
        return torch.exp(-0.5 * difference.square())
    # A signed branch, unlike abs, has the right second derivative at zero.
    distance = math.sqrt(2 * nu) * torch.where(difference < 0, -difference, difference)
    if nu not in MARKOV_SMOOTHNESS:
        return _BesselForm.apply(distance, nu)
    if nu == 0.5:
        return torch.exp(-difference.abs())
    order = int(nu)
    distance = distance.clamp_max(1e3)
    polynomial: Tensor | float = 0.0
    for power in reversed(range(order + 1)):
        coefficient = 2**power * math.comb(order, power) / math.perm(2 * order, power)
        polynomial = polynomial * distance + coefficient
    return polynomial * torch.exp(-distance)


def correlation(left: Tensor, right: Tensor, nu: Sequence[float], lengthscale: Tensor) -> Tensor:
    """∏ⱼ φ(νⱼ, (leftⱼ − rightⱼ) / λⱼ) in float64, for three tensors that broadcast to (..., d)."""
    left, right, lengthscale = left.double(), right.double(), lengthscale.double()
    total = lengthscale.new_ones(())
    for axis, smoothness in enumerate(nu):
        difference = (left[..., axis] - right[..., axis]) / lengthscale[..., axis]
        total = total * matern(smoothness, difference)
    return total


def _bessel_form(distance: np.ndarray, nu: float) -> np.ndarray:
    """g_ν(r) = 2^(1−ν) r^ν K_ν(r) / Γ(ν).

    K_ν overflows for large ν, so orders above 2 climb the recurrence
    g_(ν+1) = g_ν + r² g_(ν−1) / (4 ν (ν − 1)), whose terms are all positive.
    """

    def direct(order: float) -> np.ndarray:
        r = distance.clip(1e-150, 1e4)
        value = 2 ** (1 - order) / math.gamma(order) * r**order * scipy.special.kve(order, r)
        return np.where(distance == 0, 1.0, value * np.exp(-r))

    steps = max(math.ceil(nu - 2), 0)
    order = nu - steps
    current = direct(order)
    if steps:
        previous = direct(order - 1)
        for _ in range(steps):
            increment = distance**2 * previous / (4 * order * (order - 1))
            previous, current, order = current, current + increment, order + 1
    return current


class _BesselForm(torch.autograd.Function):
    """g_ν with its derivative. Torch has no K_ν of general order, so SciPy evaluates it."""

    @staticmethod
    def forward(ctx: Any, distance: Tensor, nu: float) -> Tensor:
        ctx.save_for_backward(distance)
        ctx.nu = nu
        values = _bessel_form(distance.detach().double().cpu().numpy(), nu)
        return torch.as_tensor(values).to(distance)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (distance,) = ctx.saved_tensors
        nu = ctx.nu
        if nu > 1:
            return -grad * distance * _BesselForm.apply(distance, nu - 1) / (2 * (nu - 1)), None
        if torch.is_grad_enabled() and distance.requires_grad:
            raise RuntimeError(
                "This many derivatives of the Matérn kernel need a larger ν, or a half-integer "
                "one up to 4.5."
            )
        r = distance.double().cpu().numpy().clip(min=1e-150)
        slope = -(2 ** (1 - nu)) / math.gamma(nu) * r**nu * scipy.special.kv(1 - nu, r)
        return grad * torch.as_tensor(slope).to(grad) * (distance > 0), None
