"""The process observed at sorted nodes, without ever forming its kernel matrix."""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.axes import state_space
from gpsparse.axes.stencils import Stencils, derivative_errors, divided_differences

# Looking ahead by a distance h costs a factor e^(ch) in accuracy; not looking ahead costs a power
# of 1/(ch). The two balance near this value of ch.
_LOOK_AHEAD_LIMIT = 3.0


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
