"""The factor for half-integer ν, accurate at every lengthscale."""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.axes.cells import Cells
from gpsparse.axes.chain import Chain
from gpsparse.axes.group import AxisGroup, Basis

# Factorising n nodes gives the surpluses of the first k of them with an error of about
# (n/k)^ν roundings. Earlier nodes get a chain of their own before that passes this factor.
_STAGE_ERROR_GROWTH = 1e4


class MarkovAxes(AxisGroup):
    """An `AxisGroup` for ν = order + 1/2, built from `Chain`s. Cost O(A n³).

    Args:
        nodes: (n,) positions, coarse to fine.
        order: q.
        log_rate: (A,) log c = log(√(2ν)/λ).
        resolution: (A,) distances that are mere rounding.
    """

    def __init__(
        self, nodes: NDArray[np.float64], order: int, log_rate: Tensor, resolution: Tensor
    ) -> None:
        self._nodes, self._order = nodes, order
        self._log_rate, self._resolution = log_rate, resolution
        rows, log_pivots = [], []
        end = len(nodes)
        while end:
            start = int(end / _STAGE_ERROR_GROWTH ** (1 / (order + 0.5)))
            chain = Chain(np.sort(nodes[:end]), order, log_rate)
            weights, log_variances = chain.innovations(_ranks(nodes[:end]), end - start)
            rows.append(torch.nn.functional.pad(weights, (0, len(nodes) - end)))
            log_pivots.append(log_variances)
            if end == len(nodes):
                self._chain = chain
            end = start
        self.hierarchizer = torch.cat(rows[::-1], dim=1)
        self.log_pivots = torch.cat(log_pivots[::-1], dim=1)

    @cached_property
    def _cells(self) -> Cells:
        return Cells(np.sort(self._nodes), self._order, self._log_rate, self._resolution)

    @cached_property
    def _basis_states(self) -> Tensor:
        return self._chain.smoother @ self.dehierarchizer[:, np.argsort(self._nodes)]

    def basis(self, x: Tensor) -> Basis:
        location = self._cells.locate(x)
        return Basis(self._cells.interpolate(location, self._basis_states), location)

    def variance(self, at: Basis) -> Tensor:
        return self._cells.variance(at.location, self._chain.state_covariance)

    def covariance(self, left: Basis, right: Basis) -> Tensor:
        first, second = (
            self._cells.spread_weights(at.location)[..., 1:].flatten(-2) for at in (left, right)
        )
        through_states = torch.einsum("abmi,aij->abmj", first, self._chain.state_covariance)
        bridge = self._cells.bridge_covariance(left.location, right.location)
        return through_states @ second.mT + bridge

    def integrals(self) -> tuple[Tensor, Tensor]:
        weights, bridge = self._cells.integrate(-0.5, 0.5)
        unknown = weights[..., 1:].flatten(1)
        through_states = torch.einsum(
            "ai,aij,aj->a", unknown, self._chain.state_covariance, unknown
        )
        means = torch.einsum("ai,aij->aj", weights.flatten(1), self._basis_states)
        return means, through_states + bridge


def _ranks(nodes: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.argsort(np.argsort(nodes))
