"""The algebra of a `Chain` in compiled code, with derivatives of any order in log c.

They are read from values at complex log c. Autograd through the QR factorisation would be slower,
and its second derivatives lose every digit at long lengthscales.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.axes import state_space
from gpsparse.axes.stencils import (
    LOOK_AHEAD_LIMIT,
    Stencils,
    derivative_errors,
    divided_differences,
)
from gpsparse.compiled import chain
from gpsparse.compiled.chain import Complexes
from gpsparse.compiled.lanes import LANES
from gpsparse.compiled.sweeps import NO_TABLE, sweep_axis, sweep_memory

# f(t + ih) = f(t) + ih f′(t) to a relative h², which is then below rounding.
_COMPLEX_STEP = 2.0**-32
# The kernel's spectrum stays in one half-plane, so that nothing is singular, within π / (2q + 2)
# of the real line. On this circle, the trapezoidal rule's error is at most (0.1 / 0.31)³².
_CIRCLE_RADIUS, _CIRCLE_POINTS = 0.1, 32
# The k-th derivative has k! / radiusᵏ roundings of error: at this order, 1e-8 of the function.
_HIGHEST_DERIVATIVE = 5


class BandedChain:
    """As `DenseChain`, for log c in a complex array (A,). All but QR costs O(A n²)."""

    def __init__(self, nodes: tuple[float, ...], order: int, log_rate: Complexes) -> None:
        self._nodes, self._order, self._rate = nodes, order, np.exp(log_rate)
        self._log_intensity = state_space.log_intensity(order, log_rate)
        gaps, kinds = np.unique(np.diff(nodes, prepend=-np.inf), return_inverse=True)
        self._roots = state_space.compiled_noise_roots(order, self._rate, gaps)[:, kinds]
        weights, loadings = self._weigh(divided_differences(nodes, order))
        scale = 1 / np.abs(loadings.real).max((2, 3, 4))[..., None]
        self._weights = np.ascontiguousarray(weights[:, :, 0] * scale)
        self._loadings = np.ascontiguousarray(loadings[:, :, 0] * scale[..., None])
        self._cholesky = np.zeros_like(self._weights)
        chain.gram_cholesky(self._loadings, self._cholesky)

    def _weigh(self, stencils: Stencils, keep: Any = True) -> tuple[NDArray[Any], NDArray[Any]]:
        """Coefficients on f, (A, n, r, w), and on white noise, (A, n, r, w, q + 1)."""
        exponent = -self._rate[:, None, None] * stencils.lags
        decay = np.exp(exponent, where=keep, out=np.zeros_like(exponent))[:, :, None]
        white = np.einsum("irkp,aikps->airks", stencils.loadings, self._roots[:, stencils.nodes])
        return stencils.weights * decay, white * decay[..., None]

    def complex_innovations(self, sequence: NDArray[np.int64], count: int) -> list[Complexes]:
        """See `Chain.innovations`."""
        batch, size, width = self._weights.shape
        shift = size + 1 if self._rate.imag.any() else 0
        memory = np.empty((size + 1 + shift, LANES)), np.empty((count, size + width), complex)
        rows, pivots = np.zeros((batch, count, size), complex), np.zeros((batch, count), complex)
        chain.innovations(self._weights, self._cholesky, sequence, shift, *memory, rows, pivots)
        return [rows, self._log_intensity[:, None] - 2 * np.log(pivots * np.sign(pivots.real))]

    def innovations(self, sequence: NDArray[np.int64], count: int) -> tuple[Tensor, Tensor]:
        """Their real parts."""
        rows, log_variances = (_tensor(a.real) for a in self.complex_innovations(sequence, count))
        return rows, log_variances

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """See `DenseChain.derivatives`. c must be real."""
        nodes, order, (batch, size, _) = np.array(self._nodes), self._order, self._weights.shape
        reach = (nodes[min(order, size - 1)] - nodes).clip(min=0)
        ahead = self._rate.real[:, None] * reach < LOOK_AHEAD_LIMIT
        deviation = np.exp(self._log_intensity.real / 2)[:, None, None]
        means: NDArray[Any] = np.zeros((batch, size, size, order))
        errors: NDArray[Any] = np.zeros((batch, size, order + 1, size, order))
        for look_ahead, keep in ((True, ahead), (False, ~ahead)):
            if keep.any():
                stencils = derivative_errors(self._nodes, order, look_ahead)
                weights, loadings = (part.real for part in self._weigh(stencils, keep[..., None]))
                for slot, index in enumerate(stencils.nodes.T):
                    means[:, index, np.arange(size)] += weights[..., slot]
                    errors[:, index, :, np.arange(size)] += loadings[:, :, :, slot].transpose(
                        1, 0, 3, 2
                    )
        means = means.reshape(batch, size, size * order)
        errors = errors.reshape(batch, size, order + 1, size * order)
        bands = (band.real.copy() for band in (self._weights, self._loadings, self._cholesky))
        chain.condition(*bands, np.zeros_like(means), means, errors)
        errors = errors.reshape(batch, size * (order + 1), size * order)
        errors *= deviation
        return torch.from_numpy(means).mT, torch.from_numpy(errors).mT

    def states(self, means: Tensor, nodes: NDArray[np.int64], values: Tensor) -> Tensor:
        """See `Chain.states`; `means` are from `derivatives`.

        A triangular product is a sweep of one fibre. Unlike torch's, it wakes no other thread.
        """
        (batch, count, _), size, order = values.shape, len(self._nodes), self._order
        states = np.zeros((batch, count, size, order + 1))
        states[:, np.arange(count), nodes, 0] = 1
        states[..., 1:] = means.numpy().mT[:, nodes].reshape(batch, count, size, order)
        columns, fibre = size * (order + 1), (np.arange(count), np.array([[count, 1]]))
        flat, memory = states.reshape(batch, count, columns), sweep_memory(count)
        for own, matrix in zip(flat, np.ascontiguousarray(values.numpy())):
            sweep_axis(own, 0, columns, *fibre, matrix, True, NO_TABLE, NO_TABLE, *memory)
        return torch.from_numpy(flat).mT


def _tensor(array: NDArray[np.float64]) -> Tensor:
    return torch.from_numpy(array.copy())


def differentiable_innovations(
    log_rate: Tensor, nodes: tuple[float, ...], order: int, sequence: NDArray[np.int64], count: int
) -> tuple[Tensor, Tensor]:
    """`Chain.innovations`, for a log c that has a graph."""
    real = log_rate.numpy(force=True).copy()

    def at(offset: complex) -> list[Complexes]:
        return BandedChain(nodes, order, real + offset).complex_innovations(sequence, count)

    stepped = at(1j * _COMPLEX_STEP)

    def derivative(k: int) -> list[NDArray[np.float64]]:
        if k < 2:
            return [part.imag / _COMPLEX_STEP if k else part.real for part in stepped]
        if k > _HIGHEST_DERIVATIVE:
            raise NotImplementedError(
                f"Derivatives in the lengthscales are accurate up to order {_HIGHEST_DERIVATIVE}; "
                f"got order {k}. Use finite differences of a lower one."
            )
        # Cauchy's integral. The lower half of the circle mirrors the upper.
        totals: list[Any] = [0, 0]
        for angle in np.pi * np.arange(1, _CIRCLE_POINTS, 2) / _CIRCLE_POINTS:
            offset = _CIRCLE_RADIUS * np.exp(1j * angle)
            totals = [total + (part / offset**k).real for total, part in zip(totals, at(offset))]
        return [total * (2 * math.factorial(k) / _CIRCLE_POINTS) for total in totals]

    return _Derivative.apply(log_rate, derivative, 0)


class _Derivative(torch.autograd.Function):
    """The k-th derivatives of some arrays (A, ...), each member in its own log c."""

    @staticmethod
    def forward(ctx: Any, log_rate: Tensor, derivative: Any, k: int) -> tuple[Tensor, ...]:
        ctx.save_for_backward(log_rate)
        ctx.derivative, ctx.k = derivative, k
        return tuple(map(_tensor, derivative(k)))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        rows, log_variances = _Derivative.apply(*ctx.saved_tensors, ctx.derivative, ctx.k + 1)
        return (grads[0] * rows).sum((1, 2)) + (grads[1] * log_variances).sum(1), None, None
