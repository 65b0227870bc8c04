"""The one-dimensional Matérn process: its correlation, its Markov form, and quadrature for it.

`matern` and `correlation` evaluate the kernel for any smoothness ν.

For ν = q + 1/2 the process is Markov, which the rest of `axes` uses to avoid the kernel matrix.
With the rate c = √(2ν)/λ, its *state* zₖ = (d/dt + c)ᵏ f, k = 0..q, moves across a gap h as

    z(t + h) = Φ(h) z(t) + w,    Φ(h)ₖₗ = e^(−ch) h^(l−k) / (l−k)!,    Cov w = σ² Q(h),
    Q(h)ₖₗ = ∫₀ʰ s^(2q−k−l) e^(−2cs) ds / ((q−k)! (q−l)!),    σ² = (2c)^(2q+1) q!² / (2q)!.

w is the *process noise*, and σ² its *intensity*. σ² can be as small as 2^-900, so it is kept apart,
as a logarithm. In code, q is `order`. The functions from `log_intensity` to `reflection` give these
quantities.

`unit_rule` and `cell_rule` are Gauss rules for integrating the kernel and its basis functions.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._torch import can_read
from gpsparse.compiled.chain import Complexes, noise_roots

# The values of ν for which the Markov form is used.
MARKOV_SMOOTHNESS = (0.5, 1.5, 2.5, 3.5, 4.5)

Floats = NDArray[np.float64]


def matern(nu: float, difference: Tensor) -> Tensor:
    """The Matérn correlation at `difference` = (x − x′) / λ. For ν = ∞ it is the Gaussian."""
    if nu == math.inf:
        return torch.exp(-0.5 * difference.square())
    # Autograd gives `abs` a zero slope at zero, which would lose the kernel's curvature there.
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
    """∏ⱼ matern(νⱼ, (leftⱼ − rightⱼ) / λⱼ) in float64. The tensors broadcast to (..., d)."""
    left, right, lengthscale = left.double(), right.double(), lengthscale.double()
    total = lengthscale.new_ones(())
    for axis, smoothness in enumerate(nu):
        difference = (left[..., axis] - right[..., axis]) / lengthscale[..., axis]
        total = total * matern(smoothness, difference)
    return total


def _bessel_form(distance: np.ndarray, nu: float) -> np.ndarray:
    """The correlation g_ν(r) = 2^(1−ν) r^ν K_ν(r) / Γ(ν), with K_ν the modified Bessel function.

    K_ν overflows for large ν. Above ν = 2, g_ν therefore comes from the recurrence g_(ν+1) = g_ν +
    r² g_(ν−1) / (4 ν (ν − 1)), whose terms are all positive.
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


def log_intensity(order: int, log_rate: Any) -> Any:
    """log σ², for a process of unit variance."""
    return (2 * order + 1) * (log_rate + math.log(2)) - math.log(math.comb(2 * order, order))


def taylor_terms(order: int, distance: Tensor) -> Tensor:
    """δᵏ/k! for k = 0..q, shape (q + 1, ...). Times e^(−cδ), this is the first row of Φ(δ)."""
    terms = [torch.ones_like(distance), distance]
    for k in range(2, order + 1):
        terms.append(terms[-1] * distance / k)
    return torch.stack(terms[: order + 1])


def advance(terms: Tensor, state: Tensor) -> Tensor:
    """Φz, given the first row of Φ as `terms`. Both arguments have shape (q + 1, ...)."""
    size = len(state)
    return torch.stack([(terms[: size - k] * state[k:]).sum(0) for k in range(size)])


def noise_root(order: int, rate: Tensor, gap: Tensor) -> Tensor:
    """The Cholesky factor of Q(gap), (A, G, q + 1, q + 1), for rates (A, 1) and gaps (G,)."""
    if can_read(rate) and not rate.requires_grad:
        roots = compiled_noise_roots(order, rate.numpy()[:, 0] + 0j, gap.numpy())
        return torch.from_numpy(roots.real.copy())
    power = torch.arange(order, -1, -1, device=rate.device)
    moments = _ExponentialMoments.apply(2 * rate * gap, 2 * order).movedim(0, -1)
    hankel = moments[..., power[:, None] + power]
    scale = taylor_terms(order, gap).flip(0).movedim(0, -1) * gap[..., None].sqrt()
    return scale[..., None] * torch.linalg.cholesky(hankel)


def compiled_noise_roots(order: int, rates: Complexes, gaps: NDArray[np.float64]) -> Complexes:
    """`noise_root` for complex rates (A,), and gaps (G,) that may be infinite."""
    roots = np.zeros((len(rates), len(gaps), order + 1, order + 1), complex)
    noise_roots(rates, gaps, np.zeros(2 * order + 1, complex), roots)
    return roots


def stationary_root(order: int, log_rate: Tensor) -> Tensor:
    """The Cholesky factor of Q(∞): (..., q + 1, q + 1)."""
    powers = range(order, -1, -1)
    hankel = log_rate.new_tensor([[math.comb(k + m, k) for m in powers] for k in powers])
    exponent = log_rate.new_tensor(powers) + 0.5
    scale = torch.exp(-exponent * (log_rate[..., None] + math.log(2)))
    return scale[..., None] * torch.linalg.cholesky(hankel)


def noise_column(order: int, rate: Tensor, distance: Tensor, terms: Tensor) -> Tensor:
    """The first column of Q(δ), shape (q + 1, ...), given `terms` = `taylor_terms` of δ."""
    moments = _ExponentialMoments.apply(2 * rate * distance, 2 * order)
    return (moments[order:] * terms).flip(0) * (terms[order] * distance)


class _ExponentialMoments(torch.autograd.Function):
    """Eₙ(x) = ∫₀¹ sⁿ e^(−xs) ds for n = 0..top, shape (top + 1, ...). Its derivative is −Eₙ₊₁."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, top: int) -> Tensor:
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)
        ctx.top = top
        # Each step of Eₙ₋₁ = (x Eₙ + e^(−x)) / n multiplies an error by x/n. For small x, enough
        # steps remove the error of starting from zero, and cost much less than the incomplete gamma
        # function.
        largest = float(x.max()) if x.numel() else 0.0
        if largest < 8:
            start, damping = top, 1.0
            while damping > 1e-17:
                start += 1
                damping *= largest / start
            moment = torch.zeros_like(x)
            start += 1
        else:
            start = top + 3
            safe = x.clamp_min(1e-6)
            moment = torch.special.gammainc(safe.new_tensor(start + 1.0), safe)
            moment = moment * math.factorial(start) / safe ** (start + 1)
        decay = torch.exp(-x)
        moments = x.new_empty(top + 1, *x.shape)
        for n in range(start, 0, -1):
            out = moments[n - 1] if n <= top + 1 else moment
            moment = torch.addcmul(decay, x, moment, out=out).div_(n)
        return moments

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        (x,) = ctx.saved_tensors
        return -tangents[0] * _ExponentialMoments.apply(x, ctx.top + 1)[1:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        return -(grad * _ExponentialMoments.apply(x, ctx.top + 1)[1:]).sum(0), None


def reflection(order: int, rate: Tensor) -> Tensor:
    """The matrix that maps z to the state of the time-reversed process. It is its own inverse."""
    ks = range(order + 1)
    signed = rate.new_tensor([[(-1) ** m * math.comb(k, m) for m in ks] for k in ks])
    power = rate.new_tensor([[max(k - m, 0) for m in ks] for k in ks])
    return signed * (2 * rate[..., None, None]) ** power


def unit_rule(decay: float, singular: bool) -> tuple[Floats, Floats]:
    """Gauss points and weights on [0, 1], for integrating polynomials times e^(±decay · t).

    With `singular`, the points crowd towards both ends. Use that when ν is not a half-integer,
    because the kernel then has a fractional power at each node.
    """
    count = 16 + math.ceil(6 * math.sqrt(decay))
    points, weights = scipy.special.roots_sh_legendre(3 * count if singular else count)
    if singular:
        weights = weights * (points * (1 - points)) ** 3 / scipy.special.beta(4, 4)
        points = scipy.special.betainc(4, 4, points)
    return points, weights


def cell_rule(edges: Floats, rate: float, singular: bool = False) -> tuple[Floats, Floats]:
    """`unit_rule` on each interval between sorted `edges`: two arrays of shape (cells, points)."""
    lengths = np.diff(edges)[:, None]
    points, weights = unit_rule(rate * lengths.max(), singular)
    return edges[:-1, None] + lengths * points, lengths * weights
