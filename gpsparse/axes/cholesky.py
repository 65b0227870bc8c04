"""The factor for every other ν, by plain Cholesky, with a check on its accuracy."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.axes.group import AxisGroup, Basis
from gpsparse.axes.matern import matern
from gpsparse.axes.quadrature import cell_rule

# The largest relative error that rounding may cause in a pivot.
_PIVOT_TOLERANCE = 1e-6


class AccuracyLost(ArithmeticError):
    """Rounding has spoilt the pivot of `node` on the group's axis `member`."""

    def __init__(self, member: int, node: int) -> None:
        super().__init__(member, node)
        self.member, self.node = member, node


class CholeskyAxes(AxisGroup):
    """An `AxisGroup` from the kernel matrix itself. Cost O(A n³).

    Variances are computed by subtraction, so their error is absolute: about 1e-15.

    Args:
        nodes: (n,) positions, coarse to fine.
        nu: Any ν > 0, or ∞.
        log_lengthscale: (A,) log λ.

    Raises:
        AccuracyLost: If a pivot has fewer than six correct digits.
    """

    def __init__(self, nodes: NDArray[np.float64], nu: float, log_lengthscale: Tensor) -> None:
        self._nodes, self._nu = log_lengthscale.new_tensor(nodes), nu
        self._inverse_lengthscale = torch.exp(-log_lengthscale)
        # Bessel functions are slow, and regular nodes have few distinct distances.
        distances, where = (self._nodes[:, None] - self._nodes).abs().unique(return_inverse=True)
        gram = self._kernel(distances[None])[:, where]
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed.any():
            member = int(failed.nonzero()[0])
            raise AccuracyLost(member, int(failed[member]) - 1)

        identity = torch.eye(len(nodes)).to(gram)
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        # Errors of ε in the entries of K change pivot i by a fraction of about ε |row i of L⁻¹|².
        lost = torch.finfo(gram.dtype).eps * whitener.square().sum(-1) > _PIVOT_TOLERANCE
        if lost.any():
            raise AccuracyLost(*lost.nonzero()[0].tolist())
        diagonal = factor.diagonal(dim1=1, dim2=2)
        self.hierarchizer = whitener * diagonal[..., None]
        self.log_pivots = 2 * diagonal.log()

    def _kernel(self, difference: Tensor) -> Tensor:
        scale = self._inverse_lengthscale.view(-1, *[1] * (difference.ndim - 1))
        return matern(self._nu, difference * scale)

    def basis(self, x: Tensor) -> Basis:
        cross = self._kernel(x[..., None] - self._nodes)
        return Basis(
            torch.einsum("aij,a...j->a...i", self.hierarchizer, cross) / self._pivots(x), x
        )

    def _pivots(self, x: Tensor) -> Tensor:
        return self.log_pivots.exp().view(len(x), *[1] * (x.ndim - 1), -1)

    def variance(self, at: Basis) -> Tensor:
        return (1 - (at.values.square() * self._pivots(at.location)).sum(-1)).clamp_min(0)

    def covariance(self, left: Basis, right: Basis) -> Tensor:
        prior = self._kernel(left.location[..., None] - right.location[..., None, :])
        return prior - (left.values * self._pivots(left.location)) @ right.values.mT

    def integrals(self) -> tuple[Tensor, Tensor]:
        rate = float(self._inverse_lengthscale.max()) * math.sqrt(2 * min(self._nu, 8))
        edges = np.unique(np.append(self._nodes.cpu().numpy(), [-0.5, 0.5]))
        points, weights = (
            self._nodes.new_tensor(a).flatten() for a in cell_rule(edges, rate, True)
        )
        means = weights @ self.basis(points.expand(len(self.log_pivots), -1)).values
        lags = points + 0.5
        prior = self._kernel(lags[None]) @ (2 * weights * (1 - lags))
        return means, (prior - (means.square() * self.log_pivots.exp()).sum(-1)).clamp_min(0)
