"""Local functionals of g(t) = e^(ct) f(t) that do not see polynomials. None depends on c.

Divided differences of g, and the errors of its local polynomial interpolants, depend only on the
noise w that enters in a few nearby gaps. Working with them, instead of with f, removes the
cancellation that ruins the kernel matrix. c enters later, as factors e^(−c · lag).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: Looking ahead by a distance h costs a factor e^(ch) in accuracy; not looking ahead costs a power
#: of 1/(ch). The two balance near this value of ch.
LOOK_AHEAD_LIMIT = 3.0


class Stencils(NamedTuple):
    """r functionals at each of n nodes, on a window of w nodes. Slots before the first are zero.

    Attributes:
        weights: (n, r, w) coefficients on g at the window's nodes.
        loadings: (n, r, w, q + 1) coefficients on the noise that enters in the gap ending at each
            of them. The first gap starts at −∞.
        lags: (n, w) distances back to them.
        nodes: (n, w) which nodes they are.
    """

    weights: NDArray[np.float64]
    loadings: NDArray[np.float64]
    lags: NDArray[np.float64]
    nodes: NDArray[np.int64]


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

    def assemble(self, weights: np.ndarray, loadings: np.ndarray, exact: np.ndarray) -> Stencils:
        """Round to float64. Functional i vanishes on degrees below `exact[i]`."""
        count, _, _, size = loadings.shape
        # These loadings are zero in theory; rounding errors in them would meet enormous variances.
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
