"""The process observed at sorted nodes, without ever forming its kernel matrix.

Let g(t) = e^(ct) f(t). Its divided differences, and the errors of its local polynomial
interpolants, do not see polynomials, so they depend only on the noise w that enters in a few nearby
gaps. Working with them, instead of with f, removes the cancellation that ruins the kernel matrix.
The `Stencils` do not depend on c: it enters in `Chain`, as factors e^(−c · lag).
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.axes import state_space

# Looking ahead by a distance h costs a factor e^(ch) in accuracy; not looking ahead costs a power
# of 1/(ch). The two balance near this value of ch.
_LOOK_AHEAD_LIMIT = 3.0


class Stencils(NamedTuple):
    """r functionals at each of n nodes.

    Attributes:
        weights: (n, r, n) coefficients on g at the nodes.
        loadings: (n, r, n, q + 1) coefficients on the noise that enters in the gap ending at each
            node. The first gap starts at −∞.
        lags: (n, n) distances from each node back to the nodes it involves; zero elsewhere.
    """

    weights: Tensor
    loadings: Tensor
    lags: Tensor

    def to(self, device: torch.device) -> "Stencils":
        return Stencils(*(part.to(device) for part in self))


class _Windows:
    """For each node, up to `width` consecutive nodes that end at `last`."""

    def __init__(self, nodes: tuple[float, ...], last: np.ndarray, width: int) -> None:
        positions = np.array(nodes, dtype=np.longdouble)
        index = last[:, None] + np.arange(1 - width, 1)
        self.valid = index >= 0
        self.index = index.clip(min=0)
        self.offsets = positions[self.index] - positions[:, None]

    def lagrange(self) -> np.ndarray:
        """Entry [i, k, j]: the coefficient of (t − tᵢ)ᵏ in the cardinal polynomial of slot j."""
        count, width = self.offsets.shape
        coefficients = np.zeros((count, width, width), dtype=np.longdouble)
        coefficients[:, 0] = self.valid
        for slot in range(width):
            root = self.offsets[:, slot, None]
            applies = self.valid & self.valid[:, slot, None] & (np.arange(width) != slot)
            product = np.roll(coefficients, 1, axis=1) - root[..., None] * coefficients
            product /= np.where(applies, self.offsets - root, 1)[:, None]
            coefficients = np.where(applies[:, None], product, coefficients)
        return coefficients

    def loadings(self, weights: np.ndarray, order: int) -> np.ndarray:
        """How Σⱼ weights[i, r, j] g(tⱼ) loads on the gap ending at each slot: [i, r, slot, p]."""
        ahead = self.offsets[:, None, :] - self.offsets[:, :, None]
        return np.einsum("irj,isjp->irsp", weights, _one_sided_powers(ahead, order))

    @torch.inference_mode(False)  # The result is cached, and may later meet autograd.
    def assemble(self, weights: np.ndarray, loadings: np.ndarray, exact: np.ndarray) -> Stencils:
        """Spread slots over nodes. Functional i vanishes on degrees below `exact[i]`."""
        count, rank, _, size = loadings.shape
        # These loadings are zero in theory; rounding errors in them would meet enormous variances.
        first_slot = self.valid.argmax(1)
        loadings[np.arange(count), :, first_slot] *= (np.arange(size) >= exact[:, None])[:, None]

        rows, slots = np.nonzero(self.valid)
        columns = self.index[rows, slots]
        dense = np.zeros((count, rank, count)), np.zeros((count, rank, count, size))
        lags = np.zeros((count, count))
        dense[0][rows, :, columns] = weights[rows, :, slots]
        dense[1][rows, :, columns] = loadings[rows, :, slots]
        lags[rows, columns] = -self.offsets[rows, slots]
        return Stencils(*(torch.from_numpy(part) for part in (*dense, lags)))


def _one_sided_powers(distance: np.ndarray, order: int) -> np.ndarray:
    """δᵖ/p! where δ ≥ 0 and zero elsewhere, for p = 0..q, stacked last."""
    powers = [np.asarray(distance >= 0, dtype=np.longdouble)]
    for p in range(1, order + 1):
        powers.append(powers[-1] * distance / p)
    return np.stack(powers, axis=-1)


@lru_cache(maxsize=32)
def divided_differences(nodes: tuple[float, ...], order: int) -> Stencils:
    """At node i, the divided difference of g over the last min(i, q + 1) + 1 nodes (r = 1)."""
    index = np.arange(len(nodes))
    windows = _Windows(nodes, index, order + 2)
    degree = np.minimum(index, order + 1)
    weights = windows.lagrange()[index, degree][:, None]
    weights = weights / weights[..., -1:]
    return windows.assemble(weights, windows.loadings(weights, order), degree)


@lru_cache(maxsize=16)
def derivative_errors(nodes: tuple[float, ...], order: int, look_ahead: bool) -> Stencils:
    """At each node, derivatives 1..q of g minus those of a local interpolant (r = q).

    `weights` are the interpolant's, and `loadings` the error's. The interpolant uses the last
    q + 1 nodes. The first q nodes lack those, and take later ones if `look_ahead` is set.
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


class Chain:
    """A batch of A Matérn processes with ν = order + 1/2, seen at n sorted nodes. Cost O(A n³).

    The divided differences a = Ay have a covariance σ² BBᵀ that is well conditioned at every
    lengthscale, once its rows are scaled. With BBᵀ = CCᵀ, the rows of U = C⁻¹B are orthonormal and
    W = C⁻¹A whitens the values: K⁻¹ = WᵀW / σ².

    Args:
        nodes: (n,) increasing positions.
        order: q.
        log_rate: (A,) log c.
    """

    def __init__(self, nodes: NDArray[np.float64], order: int, log_rate: Tensor) -> None:
        self._nodes, self._order = tuple(nodes.tolist()), order
        self._rate = log_rate.exp()[:, None]
        self._log_intensity = state_space.log_intensity(order, log_rate)
        gaps = log_rate.new_tensor(np.diff(nodes))
        self._roots = torch.cat(
            [
                state_space.stationary_root(order, log_rate[:, None]),
                state_space.noise_root(order, self._rate, gaps),
            ],
            dim=1,
        )
        weights, loadings = self._weigh(divided_differences(self._nodes, order))
        scale = loadings.detach().abs().amax(-1, keepdim=True)
        self._loadings = loadings / scale
        self._cholesky = torch.linalg.cholesky(self._loadings @ self._loadings.mT)
        self._whitener = torch.linalg.solve_triangular(self._cholesky, weights / scale, upper=False)

    def _weigh(self, stencils: Stencils, keep: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Coefficients on f, (A, n r, n), and on white noise, (A, n r, n (q + 1)).

        `keep`, (A, n), selects the nodes whose functionals are wanted; the rest give zeros.
        """
        weights, loadings, lags = stencils.to(self._rate.device)
        exponent = -self._rate[..., None] * lags
        if keep is not None:
            exponent = exponent.masked_fill(~keep[..., None], -torch.inf)
        decay = exponent.exp()[:, :, None]
        white = torch.einsum("irkp,akps->airks", loadings, self._roots) * decay[..., None]
        return (weights * decay).flatten(1, 2), white.flatten(3).flatten(1, 2)

    def innovations(self, sequence: NDArray[np.int64], count: int) -> tuple[Tensor, Tensor]:
        """Predict each of the last `count` nodes of `sequence` from those before it.

        Returns:
            The prediction errors as weights on the nodes in the order of `sequence`, (A, count, n),
            and their log variances, (A, count).
        """
        # Householder QR is accurate row by row when the largest rows, here the last, come first.
        columns = torch.as_tensor(sequence[::-1].copy(), device=self._rate.device)
        triangle = torch.linalg.qr(self._whitener.flip(1)[..., columns]).R[:, :count]
        pivots = triangle.diagonal(dim1=1, dim2=2)
        log_variances = self._log_intensity[:, None] - 2 * pivots.abs().log()
        return (triangle / pivots[..., None]).flip(1, 2), log_variances.flip(1)

    @cached_property
    def _derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        """Estimates of z₁..z_q, their errors' loadings, and the errors' covariance with Wy."""
        nodes = self._rate.new_tensor(self._nodes)
        reach = (nodes[min(self._order, len(nodes) - 1)] - nodes).clamp_min(0)
        ahead = self._rate * reach < _LOOK_AHEAD_LIMIT
        weights, loadings = self._weigh(derivative_errors(self._nodes, self._order, True), ahead)
        if not ahead.all():
            behind = self._weigh(derivative_errors(self._nodes, self._order, False), ~ahead)
            weights, loadings = weights + behind[0], loadings + behind[1]
        cross = self._loadings @ loadings.mT
        return (
            weights,
            loadings,
            torch.linalg.solve_triangular(self._cholesky, cross, upper=False).mT,
        )

    @cached_property
    def smoother(self) -> Tensor:
        """The map from the n values to the posterior mean of every state: (A, n (q + 1), n)."""
        weights, _, cross = self._derivatives
        batch, count = len(weights), len(self._nodes)
        derivatives = (weights + cross @ self._whitener).view(batch, count, self._order, count)
        values = torch.eye(count).to(weights).expand(batch, -1, -1)
        return torch.cat([values[:, :, None], derivatives], dim=2).flatten(1, 2)

    @cached_property
    def state_covariance(self) -> Tensor:
        """The posterior covariance of z₁..z_q at all nodes (z₀ is known): (A, n q, n q)."""
        _, loadings, cross = self._derivatives
        gains = torch.linalg.solve_triangular(self._cholesky, cross, upper=False, left=False)
        deviation = (self._log_intensity / 2).exp()[:, None, None]
        errors = (loadings - gains @ self._loadings) * deviation
        return errors @ errors.mT

    def cell_covariances(self) -> NDArray[np.float64]:
        """Its blocks for the two ends of each cell, (A, n + 1, 2q, 2q); zero beyond the nodes."""
        order = self._order
        padded = np.pad(self.state_covariance.numpy(), ((0, 0), (order, order), (order, order)))
        rows = order * np.arange(len(self._nodes) + 1)[:, None] + np.arange(2 * order)
        return padded[:, rows[:, :, None], rows[:, None]]
