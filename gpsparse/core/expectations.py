"""Each axis's part in the posterior of E f(x), under the inputs' law."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gpsparse.axes.matern import MARKOV_SMOOTHNESS
from gpsparse.axes.quadrature import unit_rule
from gpsparse.core.averages import product_rate
from gpsparse.core.cholesky import GridFactor, axis_factor
from gpsparse.grids.laws import Law
from gpsparse.grids.layout import Floats, Layout

# Posterior covariances fall by at least 0.61 per node in between: to rounding error across these.
_SCREENING_NODES = 64


def axis_expectations(
    layout: Layout, factor: GridFactor, nu: Sequence[float]
) -> tuple[list[Tensor], list[Tensor]]:
    """Per axis, E φ for every node, and the variance increments of E f, (top + 2,)."""
    means, increments = factor.axes.integrals()
    for axis, law in enumerate(layout.box.laws):
        if law is not None:
            kernel = nu[axis], float(factor.axes.relative_lengthscale[axis])
            line = axis_factor(layout.rules[axis], int(layout.tops[axis]), *kernel)
            parts = _weighted(line, layout.nodes[axis], law, *kernel)
            means[axis], increments[axis] = (part.to(means[axis]) for part in parts)
    return means, increments


def _weighted(
    line: GridFactor, nodes: Floats, law: Law, nu: float, lengthscale: float
) -> tuple[Tensor, Tensor]:
    edges = np.union1d(nodes, law.panels)
    decay = product_rate(nu, lengthscale) * np.diff(edges).max()
    unit = unit_rule(decay, nu not in MARKOV_SMOOTHNESS)
    points, weights = map(torch.from_numpy, law.gauss(edges[:-1], edges[1:], unit))
    nodes_before = np.searchsorted(np.sort(nodes), edges[:-1], side="right")

    def covariance(left: Tensor, right: Tensor) -> Tensor:
        return line.covariance(*(line.axes.locate(t[..., None]) for t in (left, right)))

    means, left = points.new_zeros(len(nodes)), points.new_zeros(())
    for cell, (t, w) in enumerate(zip(points, weights)):
        means += line.basis(line.axes.locate(t[:, None])) @ w
        # The covariance has a kink on the diagonal, so it is integrated below that, and doubled.
        inner, inner_weights = law.gauss(np.full(len(t), edges[cell]), t.numpy(), unit)
        own = covariance(t[:, None], torch.from_numpy(inner))[:, 0] * t.new_tensor(inner_weights)
        left += 2 * w @ own.sum(1)
        near = slice(np.searchsorted(nodes_before, nodes_before[cell] - _SCREENING_NODES), cell)
        if cell:
            across = covariance(t[None], points[near].flatten()[None])[0]
            left += 2 * w @ across @ weights[near].flatten()
    removed = means.square() * line.axes.factors[0].log_pivots[: len(nodes)].exp()
    by_level = torch.from_numpy(line.index_set.block_sums(removed.numpy()))
    return means, torch.cat([by_level, left.clamp_min(0)[None]])
