"""The process observed at sorted nodes, without ever forming its kernel matrix."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.axes import state_space
from gpsparse.axes.banded import BandedChain, differentiable_innovations
from gpsparse.axes.lazy import lazy
from gpsparse.axes.stencils import (
    LOOK_AHEAD_LIMIT,
    Stencils,
    derivative_errors,
    divided_differences,
)
from gpsparse.compiled.jit import can_read


class Chain:
    """A batch of A Matérn processes with ν = order + 1/2, seen at n sorted nodes. Cost O(A n³).

    The divided differences a = Ay have a covariance σ² BBᵀ that is well conditioned at every
    lengthscale, once its rows are scaled. With BBᵀ = CCᵀ, the rows of U = C⁻¹B are orthonormal and
    W = C⁻¹A whitens the values: K⁻¹ = WᵀW / σ².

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
        return self._engine.derivatives()

    def states(self, nodes: NDArray[np.int64], values: Tensor) -> Tensor:
        """The mean states, (A, n (q + 1), k), of k functions that are zero but at k `nodes`.

        `values`, (A, k, k), has a column for each function, and must be lower triangular.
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
        """Its blocks for the two ends of each cell, (A, n + 1, 2q, 2q); zero beyond the nodes."""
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
        weights, loadings, lags = map(self._rate.new_tensor, stencils[:3])
        nodes, count = torch.tensor(stencils.nodes, device=lags.device), len(lags)
        exponent = -self._rate[..., None] * lags
        if keep is not None:
            exponent = exponent.masked_fill(~keep[..., None], -torch.inf)
        decay = exponent.exp()[:, :, None, :, None]
        white = torch.einsum("irkp,aikps->airks", loadings, self._roots[:, nodes])

        def spread(band: Tensor) -> Tensor:
            zeros = band.new_zeros(*band.shape[:3], count, band.shape[-1])
            dense = zeros.scatter_add(3, nodes[:, None, :, None].expand_as(band), band)
            return dense.flatten(3).flatten(1, 2)

        return spread(weights[..., None] * decay), spread(white * decay)

    def innovations(self, sequence: NDArray[np.int64], count: int) -> tuple[Tensor, Tensor]:
        """See `Chain.innovations`."""
        # Householder QR is accurate row by row when the largest rows, here the last, come first.
        columns = torch.as_tensor(sequence[::-1].copy(), device=self._rate.device)
        triangle = torch.linalg.qr(self._whitener.flip(1)[..., columns]).R[:, :count]
        pivots = triangle.diagonal(dim1=1, dim2=2)
        log_variances = self._log_intensity[:, None] - 2 * pivots.abs().log()
        return (triangle / pivots[..., None]).flip(1, 2), log_variances.flip(1)

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """The posterior of z₁..z_q at all nodes.

        Returns:
            Their means as weights on the values, (A, n q, n), and their errors as loadings on white
            noise, (A, n q, n (q + 1)).
        """
        nodes = self._rate.new_tensor(self._nodes)
        reach = (nodes[min(self._order, len(nodes) - 1)] - nodes).clamp_min(0)
        ahead = self._rate * reach < LOOK_AHEAD_LIMIT
        weights, loadings = self._weigh(derivative_errors(self._nodes, self._order, True), ahead)
        if not ahead.all():
            behind = self._weigh(derivative_errors(self._nodes, self._order, False), ~ahead)
            weights, loadings = weights + behind[0], loadings + behind[1]
        cross = self._loadings @ loadings.mT
        cross = torch.linalg.solve_triangular(self._cholesky, cross, upper=False).mT
        gains = torch.linalg.solve_triangular(self._cholesky, cross, upper=False, left=False)
        deviation = (self._log_intensity / 2).exp()[:, None, None]
        return weights + cross @ self._whitener, (loadings - gains @ self._loadings) * deviation
