"""Moments of Σᵢ sᵢ ∏ⱼ φⱼ,ᵢⱼ(xⱼ), for x uniform on the unit box."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsparse.axes.factors import MAX_DENSE_NODES
from gpsparse.axes.matern import MARKOV_SMOOTHNESS
from gpsparse.axes.quadrature import cell_rule
from gpsparse.core.cholesky import axis_factor
from gpsparse.core.sweeps import sweep, sweep_in_slabs
from gpsparse.grids.index_set import IndexSet
from gpsparse.grids.rules import Rule


class AxisMoments(NamedTuple):
    """One axis's basis as φ = Rᵀψ, where ψ is orthonormal in L².

    Attributes:
        triangle: R, (n, n), upper triangular, so that it can be swept.
        means: ∫ψ, (n,).
    """

    triangle: Tensor
    means: Tensor


def axis_moments(rule: Rule, top: int, nu: float, lengthscale: float) -> AxisMoments:
    """For one axis up to level `top`, with this λ / width, by Gauss quadrature on each cell."""
    nodes = rule.nodes(top)
    if len(nodes) > MAX_DENSE_NODES:
        raise NotImplementedError(
            f"Sobol' indices need at most {MAX_DENSE_NODES:,} nodes on an axis; got "
            f"{len(nodes):,}. A lower level gives the same indices to many digits."
        )
    edges, rate = np.unique(np.append(nodes, [-0.5, 0.5])), math.sqrt(2 * min(nu, 8)) / lengthscale
    points, weights = (
        torch.from_numpy(part.ravel())
        for part in cell_rule(edges, 2 * rate, nu not in MARKOV_SMOOTHNESS)
    )
    factor = axis_factor(rule, top, nu, lengthscale)
    basis = torch.cat([factor.basis(factor.axes.locate(x[:, None])).T for x in points.split(2048)])
    # The constant, as a last column, leaves its inner products with ψ in the last column of R.
    columns = torch.cat([basis, torch.ones_like(basis[:, :1])], 1) * weights.sqrt()[:, None]
    triangle = torch.linalg.qr(columns, mode="r").R[:-1]
    return AxisMoments(triangle[:, :-1], triangle[:, -1])


def integrated_basis(index_set: IndexSet, means: list[Tensor]) -> Tensor:
    """∫∏ⱼφⱼ for every point, (N, 1), from each axis's ∫φ."""
    first = torch.stack([mean[0] for mean in means]).prod().expand(index_set.size, 1)
    return sweep(index_set, first, lambda j, x: x * (means[j][: len(x), None] / means[j][0]))


def variance_parts(
    index_set: IndexSet, moments: list[AxisMoments], surpluses: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Var E[f | xⱼ] and E Var[f | all but xⱼ], both (d, C), and Var f, (C,)."""
    corners = torch.stack([axis.triangle[0, 0] for axis in moments])
    coefficients = corners.prod() * sweep_in_slabs(
        index_set, surpluses, lambda j, x: moments[j].triangle[: len(x), : len(x)] @ x / corners[j]
    )
    basis = integrated_basis(index_set, [axis.means for axis in moments])
    mean, energy = (basis * coefficients).sum(0), coefficients.square().sum(0)

    # A row that is alone on its fibre along an axis follows ψ₀ there.
    share = torch.stack([axis.means[0] for axis in moments])[:, None] ** 2
    first, total = mean.square() * (1 / share - 1), energy * (1 - share)
    for axis, rows, shapes in index_set.fibres:
        means = moments[axis].means
        conditional = coefficients.new_zeros(len(means), coefficients.shape[1])
        for group, (length, count) in zip(rows.split([a * b for a, b in shapes]), shapes):
            fibres = coefficients[group].view(length, count, -1)
            conditional[:length] += (fibres * basis[group[:count]]).sum(1) / means[0]
            averaged = torch.tensordot(means[:length], fibres, 1)
            total[axis] += share[axis] * fibres.square().sum((0, 1)) - averaged.square().sum(0)
        conditional[0] = (mean - means[1:] @ conditional[1:]) / means[0]
        first[axis] = conditional.square().sum(0) - mean.square()
    return first, total, energy - mean.square()
