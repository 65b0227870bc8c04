"""The Markov process given its values at sorted nodes, without forming its kernel matrix.

At long lengthscales the kernel matrix is singular in float64, because neighbouring values are
nearly equal. But g(t) = e^(ct) f(t) is a polynomial of degree q plus integrated process noise. A
local functional of g that vanishes on such polynomials therefore depends only on the noise in a few
nearby gaps, and its covariances involve no cancellation. `Stencils` holds two kinds of such
functionals: divided differences, and the errors of a local interpolant's derivatives. Neither
depends on c, which enters afterwards as factors e^(−c · lag).

`Chain` is the interface. `DenseChain` does its algebra in torch, and is the one to read first.
`BandedChain` does the same in compiled code. It also accepts a complex log c, from which
`differentiable_innovations` obtains derivatives in log c. Autograd through the QR factorisation
would be slower, and its second derivatives lose every digit at long lengthscales.

The symbols are those of `axes.matern`. In shapes, A counts the axes of a batch.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._torch import can_read, lazy
from gpsparse.axes import matern
from gpsparse.compiled import chain
from gpsparse.compiled.chain import NO_TABLE, Complexes, sweep_axis, sweep_memory
from gpsparse.compiled.lanes import LANES, Allowance

#: The first q nodes have too few nodes before them for a full stencil. Using nodes a distance h
#: ahead loses a factor e^(ch) of accuracy, and doing without them loses a power of 1/(ch). The two
#: losses balance near this value of ch.
LOOK_AHEAD_LIMIT = 3.0

# The step h of complex-step differentiation: f(t + ih) = f(t) + ih f′(t), with a relative error of
# h², which is below rounding.
_COMPLEX_STEP = 2.0**-32
# Higher derivatives are Cauchy integrals over a circle around log c. Nothing is singular within π /
# (2q + 2) ≥ 0.31 of the real line, because the kernel's spectrum stays in one half-plane there. So
# the error of the trapezoidal rule on this circle is at most (0.1 / 0.31)³².
_CIRCLE_RADIUS, _CIRCLE_POINTS = 0.1, 32
# The k-th derivative amplifies rounding by k! / radiusᵏ, which at this order leaves an error of
# 1e-8 of the function's value.
_HIGHEST_DERIVATIVE = 5

_ALLOWANCE = Allowance(chain.condition)


class Chain:
    """A batch of A Matérn processes with ν = order + 1/2, observed at n sorted nodes. O(A n³).

    The divided differences a = Ay of the values y equal σB times white noise, where the matrices A
    and B are banded. Once its rows are scaled, BBᵀ is well conditioned at every lengthscale. With
    its Cholesky factor C, the matrix W = C⁻¹A whitens the values: K⁻¹ = WᵀW / σ². A QR
    factorisation of W then gives the inverse Cholesky factor of K, for any order of the nodes.

    A `BandedChain` does the work where compiled code can, and a `DenseChain` elsewhere.

    Args:
        nodes: (n,) increasing positions.
        order: q.
        log_rate: (A,) log c.
    """

    def __init__(self, nodes: NDArray[np.float64], order: int, log_rate: Tensor) -> None:
        self._nodes, self._order, self._log_rate = tuple(nodes.tolist()), order, log_rate
        self._compiles = can_read(log_rate)

    @lazy
    def _engine(self) -> "BandedChain | DenseChain":
        if self._compiles and not self._log_rate.requires_grad:
            return BandedChain(self._nodes, self._order, self._log_rate.numpy() + 0j)
        return DenseChain(self._nodes, self._order, self._log_rate)

    def innovations(self, sequence: NDArray[np.int64], count: int) -> tuple[Tensor, Tensor]:
        """Predict each of the last `count` nodes of `sequence` from those before it.

        Returns:
            The prediction errors as weights on the nodes in the order of `sequence`, (A, count, n),
            and their log variances, (A, count).
        """
        if self._compiles and self._log_rate.requires_grad:
            arguments = self._nodes, self._order, sequence, count
            return differentiable_innovations(self._log_rate, *arguments)
        return self._engine.innovations(sequence, count)

    @lazy
    def _posterior(self) -> tuple[Tensor, Tensor]:
        cost = len(self._log_rate) * (len(self._nodes) * (self._order + 1)) ** 3
        if isinstance(self._engine, BandedChain) and _ALLOWANCE.covers(cost):
            return DenseChain(self._nodes, self._order, self._log_rate).derivatives()
        return self._engine.derivatives()

    def states(self, nodes: NDArray[np.int64], values: Tensor) -> Tensor:
        """The posterior mean states at all nodes, (A, n (q + 1), k), of k functions.

        Each function is zero at every node but the k `nodes`. Its values there are a column of
        `values`, (A, k, k), which must be lower triangular.
        """
        means, size = self._posterior[0], len(self._nodes)
        if isinstance(self._engine, BandedChain):
            return self._engine.states(means, nodes, values)
        known = values.new_tensor(np.arange(size)[:, None] == nodes).expand(len(values), -1, -1)
        derivatives = means[..., nodes].unflatten(1, (size, self._order))
        return torch.cat([known[:, :, None], derivatives], dim=2).flatten(1, 2) @ values

    @lazy
    def state_covariance(self) -> Tensor:
        """The posterior covariance of z₁..z_q at all nodes (z₀ is known): (A, n q, n q)."""
        return self._posterior[1] @ self._posterior[1].mT

    def cell_covariances(self) -> NDArray[np.float64]:
        """The blocks of `state_covariance` for the two ends of each cell, (A, n + 1, 2q, 2q).

        The two unbounded cells have zeros for the end that they lack.
        """
        errors, order = self._posterior[1].numpy(), self._order
        errors = errors.reshape(len(errors), len(self._nodes), order, errors.shape[-1])
        blocks = np.zeros((len(errors), len(self._nodes) + 1, 2 * order, 2 * order))
        left, right = slice(order), slice(order, None)
        own = np.einsum("aikw,ailw->aikl", errors, errors)
        across = np.einsum("aikw,ailw->aikl", errors[:, :-1], errors[:, 1:])
        blocks[:, 1:, left, left] = blocks[:, :-1, right, right] = own
        blocks[:, 1:-1, left, right], blocks[:, 1:-1, right, left] = across, across.mT
        return blocks


class DenseChain:
    """The algebra of a `Chain` in torch, on any device and under any transform."""

    def __init__(self, nodes: tuple[float, ...], order: int, log_rate: Tensor) -> None:
        self._nodes, self._order, self._rate = nodes, order, log_rate.exp()[:, None]
        self._log_intensity = matern.log_intensity(order, log_rate)
        gaps = log_rate.new_tensor(np.diff(nodes))
        self._roots = torch.cat(
            [
                matern.stationary_root(order, log_rate[:, None]),
                matern.noise_root(order, self._rate, gaps),
            ],
            dim=1,
        )
        weights, loadings = self._weigh(divided_differences(self._nodes, order))
        scale = loadings.detach().abs().amax(-1, keepdim=True)
        self._loadings = loadings / scale
        self._cholesky = torch.linalg.cholesky(self._loadings @ self._loadings.mT)
        self._whitener = torch.linalg.solve_triangular(self._cholesky, weights / scale, upper=False)

    def _weigh(self, stencils: "Stencils", keep: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The stencils' coefficients on f, (A, n r, n), and on white noise, (A, n r, n (q + 1)).

        `keep`, (A, n), selects the nodes whose functionals are wanted; the rest give zeros.
        """
        weights, loadings, lags = map(self._rate.new_tensor, stencils[:3])
        nodes, count = torch.tensor(stencils.nodes, device=lags.device), len(lags)
        exponent = -self._rate[..., None] * lags
        if keep is not None:
            exponent = exponent.masked_fill(~keep[..., None], -torch.inf)
        decay = exponent.exp()[:, :, None, :, None]
        white = torch.einsum("irkp,aikps->airks", loadings, self._roots[:, nodes])

        def to_dense(band: Tensor) -> Tensor:
            zeros = band.new_zeros(*band.shape[:3], count, band.shape[-1])
            dense = zeros.scatter_add(3, nodes[:, None, :, None].expand_as(band), band)
            return dense.flatten(3).flatten(1, 2)

        return to_dense(weights[..., None] * decay), to_dense(white * decay)

    def innovations(self, sequence: NDArray[np.int64], count: int) -> tuple[Tensor, Tensor]:
        """See `Chain.innovations`."""
        # Householder QR is accurate row by row when the largest rows, here the last, come first.
        columns = torch.as_tensor(sequence[::-1].copy(), device=self._rate.device)
        triangle = torch.linalg.qr(self._whitener.flip(1)[..., columns]).R[:, :count]
        pivots = triangle.diagonal(dim1=1, dim2=2)
        log_variances = self._log_intensity[:, None] - 2 * pivots.abs().log()
        return (triangle / pivots[..., None]).flip(1, 2), log_variances.flip(1)

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """The posterior of z₁..z_q at all nodes: local estimates, improved by a Kalman update.

        Returns:
            Their means as weights on the values, (A, n q, n), and their errors as loadings on white
            noise, (A, n q, n (q + 1)).
        """
        nodes = self._rate.new_tensor(self._nodes)
        span = (nodes[min(self._order, len(nodes) - 1)] - nodes).clamp_min(0)
        ahead = self._rate * span < LOOK_AHEAD_LIMIT
        weights, loadings = self._weigh(derivative_errors(self._nodes, self._order, True), ahead)
        if not ahead.all():
            behind = self._weigh(derivative_errors(self._nodes, self._order, False), ~ahead)
            weights, loadings = weights + behind[0], loadings + behind[1]
        cross = self._loadings @ loadings.mT
        cross = torch.linalg.solve_triangular(self._cholesky, cross, upper=False).mT
        gains = torch.linalg.solve_triangular(self._cholesky, cross, upper=False, left=False)
        deviation = (self._log_intensity / 2).exp()[:, None, None]
        return weights + cross @ self._whitener, (loadings - gains @ self._loadings) * deviation


class BandedChain:
    """The algebra of a `Chain` in compiled code, on banded matrices.

    log c is a complex array (A,). The QR factorisation costs O(A n³), and the rest O(A n²).
    """

    def __init__(self, nodes: tuple[float, ...], order: int, log_rate: Complexes) -> None:
        self._nodes, self._order, self._rate = nodes, order, np.exp(log_rate)
        self._log_intensity = matern.log_intensity(order, log_rate)
        gaps, kinds = np.unique(np.diff(nodes, prepend=-np.inf), return_inverse=True)
        self._roots = matern.compiled_noise_roots(order, self._rate, gaps)[:, kinds]
        weights, loadings = self._weigh(divided_differences(nodes, order))
        scale = 1 / np.abs(loadings.real).max((2, 3, 4))[..., None]
        self._weights = np.ascontiguousarray(weights[:, :, 0] * scale)
        self._loadings = np.ascontiguousarray(loadings[:, :, 0] * scale[..., None])
        self._cholesky = np.zeros_like(self._weights)
        chain.gram_cholesky(self._loadings, self._cholesky)

    def _weigh(self, stencils: "Stencils", keep: Any = True) -> tuple[NDArray[Any], NDArray[Any]]:
        """The stencils' coefficients on f, (A, n, r, w), and on white noise, (..., w, q + 1)."""
        exponent = -self._rate[:, None, None] * stencils.lags
        decay = np.exp(exponent, where=keep, out=np.zeros_like(exponent))[:, :, None]
        white = np.einsum("irkp,aikps->airks", stencils.loadings, self._roots[:, stencils.nodes])
        return stencils.weights * decay, white * decay[..., None]

    def complex_innovations(self, sequence: NDArray[np.int64], count: int) -> list[Complexes]:
        """`Chain.innovations`, as complex arrays."""
        batch, size, bandwidth = self._weights.shape
        shift = size + 1 if self._rate.imag.any() else 0
        memory = np.empty((size + 1 + shift, LANES)), np.empty((count, size + bandwidth), complex)
        rows, pivots = np.zeros((batch, count, size), complex), np.zeros((batch, count), complex)
        chain.innovations(self._weights, self._cholesky, sequence, shift, *memory, rows, pivots)
        return [rows, self._log_intensity[:, None] - 2 * np.log(pivots * np.sign(pivots.real))]

    def innovations(self, sequence: NDArray[np.int64], count: int) -> tuple[Tensor, Tensor]:
        """`Chain.innovations`: the real parts of `complex_innovations`."""
        rows, log_variances = (_tensor(a.real) for a in self.complex_innovations(sequence, count))
        return rows, log_variances

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """See `DenseChain.derivatives`. c must be real."""
        nodes, order, (batch, size, _) = np.array(self._nodes), self._order, self._weights.shape
        span = (nodes[min(order, size - 1)] - nodes).clip(min=0)
        ahead = self._rate.real[:, None] * span < LOOK_AHEAD_LIMIT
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
        """`Chain.states`, given the `means` from `derivatives`.

        The triangular product is computed as a sweep of one fibre. Torch's own product would wake
        its other threads, which is slow on a busy machine.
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
    """`Chain.innovations` in compiled code, with derivatives in log c up to the fifth."""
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
        # Cauchy's integral formula. The lower half of the circle is the conjugate of the upper.
        totals: list[Any] = [0, 0]
        for angle in np.pi * np.arange(1, _CIRCLE_POINTS, 2) / _CIRCLE_POINTS:
            offset = _CIRCLE_RADIUS * np.exp(1j * angle)
            totals = [total + (part / offset**k).real for total, part in zip(totals, at(offset))]
        return [total * (2 * math.factorial(k) / _CIRCLE_POINTS) for total in totals]

    return _Derivative.apply(log_rate, derivative, 0)


class _Derivative(torch.autograd.Function):
    """The k-th derivatives of the innovations, (A, ...), each axis's in its own log c.

    Its backward pass is the same function with k + 1, so it can be differentiated repeatedly.
    """

    @staticmethod
    def forward(ctx: Any, log_rate: Tensor, derivative: Any, k: int) -> tuple[Tensor, ...]:
        ctx.save_for_backward(log_rate)
        ctx.derivative, ctx.k = derivative, k
        return tuple(map(_tensor, derivative(k)))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        rows, log_variances = _Derivative.apply(*ctx.saved_tensors, ctx.derivative, ctx.k + 1)
        return (grads[0] * rows).sum((1, 2)) + (grads[1] * log_variances).sum(1), None, None


class Stencils(NamedTuple):
    """r linear functionals at each of n nodes, each on a window of w nodes.

    The positions in a window are its *slots*. Those that fall before the first node hold zeros.

    Attributes:
        weights: (n, r, w) coefficients on the values of g at the window's nodes.
        loadings: (n, r, w, q + 1) coefficients on the process noise of the gap that ends at each of
            those nodes. The first gap starts at −∞.
        lags: (n, w) the distances back to those nodes.
        nodes: (n, w) their indices.
    """

    weights: NDArray[np.float64]
    loadings: NDArray[np.float64]
    lags: NDArray[np.float64]
    nodes: NDArray[np.int64]


@lru_cache(maxsize=256)
def divided_differences(nodes: tuple[float, ...], order: int) -> Stencils:
    """At node i, the divided difference of g over the last min(i, q + 1) + 1 nodes (r = 1)."""
    index = np.arange(len(nodes))
    windows = _Windows(nodes, index, order + 2)
    degree = np.minimum(index, order + 1)
    weights = windows.lagrange()[index, degree][:, None]
    weights = weights / weights[..., -1:]
    return windows.assemble(weights, windows.loadings(weights, order), degree)


@lru_cache(maxsize=256)
def derivative_errors(nodes: tuple[float, ...], order: int, look_ahead: bool) -> Stencils:
    """At each node, derivatives 1..q of g minus those of a local polynomial interpolant (r = q).

    `weights` give the interpolant's derivatives, and `loadings` their errors. The interpolant uses
    the last q + 1 nodes. The first q nodes have fewer before them, and make up the number with
    later nodes if `look_ahead` is set.
    """
    index = np.arange(len(nodes))
    last = np.maximum(index, min(order, len(nodes) - 1)) if look_ahead else index
    windows = _Windows(nodes, last, order + 1)
    factorials = np.array([math.factorial(k) for k in range(order + 1)])
    weights = (windows.lagrange() * factorials[:, None])[:, 1:]
    loadings = -windows.loadings(weights, order)
    behind = _one_sided_powers(-windows.offsets, order)
    for k in range(1, order + 1):
        loadings[:, k - 1, :, k:] += behind[..., : order + 1 - k]
    return windows.assemble(weights, loadings, np.minimum(last, order) + 1)


class _Windows:
    """For each node i, up to `length` consecutive nodes that end at `last[i]`, in long double."""

    def __init__(self, nodes: tuple[float, ...], last: np.ndarray, length: int) -> None:
        positions = np.array(nodes, dtype=np.longdouble)
        index = last[:, None] + np.arange(1 - length, 1)
        self.valid = index >= 0
        self.index = index.clip(min=0)
        self.offsets = positions[self.index] - positions[:, None]

    def lagrange(self) -> np.ndarray:
        """Entry [i, k, j]: the coefficient of (t − tᵢ)ᵏ in the cardinal polynomial of slot j."""
        count, length = self.offsets.shape
        coefficients = np.zeros((count, length, length), dtype=np.longdouble)
        coefficients[:, 0] = self.valid
        for slot in range(length):
            root = self.offsets[:, slot, None]
            applies = self.valid & self.valid[:, slot, None] & (np.arange(length) != slot)
            product = np.roll(coefficients, 1, axis=1) - root[..., None] * coefficients
            product /= np.where(applies, self.offsets - root, 1)[:, None]
            coefficients = np.where(applies[:, None], product, coefficients)
        return coefficients

    def loadings(self, weights: np.ndarray, order: int) -> np.ndarray:
        """The `Stencils.loadings` of Σⱼ weights[i, r, j] g(tⱼ), indexed [i, r, slot, p]."""
        ahead = self.offsets[:, None, :] - self.offsets[:, :, None]
        return np.einsum("irj,isjp->irsp", weights, _one_sided_powers(ahead, order))

    def assemble(self, weights: np.ndarray, loadings: np.ndarray, exact: np.ndarray) -> Stencils:
        """Round to float64. Functional i vanishes on polynomials of degree below `exact[i]`."""
        count, _, _, size = loadings.shape
        # Such a functional has no loading on the matching components of the state at the window's
        # start. Their variances are enormous, so rounding errors there must be removed.
        first_slot = self.valid.argmax(1)
        loadings[np.arange(count), :, first_slot] *= (np.arange(size) >= exact[:, None])[:, None]
        valid = self.valid[:, None]
        parts = weights * valid, loadings * valid[..., None], -self.offsets * self.valid
        weights, loadings, lags = (part.astype(np.float64) for part in parts)
        return Stencils(weights, loadings, lags, self.index)


def _one_sided_powers(distance: np.ndarray, order: int) -> np.ndarray:
    """δᵖ/p! where δ ≥ 0 and zero elsewhere, for p = 0..q, stacked last."""
    powers = [np.asarray(distance >= 0, dtype=np.longdouble)]
    for p in range(1, order + 1):
        powers.append(powers[-1] * distance / p)
    return np.stack(powers, axis=-1)
