"""Averages of an interpolant over the inputs: its integral, and its analysis of variance.

The inputs are independent and each basis function is a product over the axes, so every average
reduces to one-dimensional integrals and a sweep.

The first half of the file computes those integrals by Gauss quadrature on each cell, under the
axis's own distribution: `axis_expectations` for means, and `axis_moments` for variances. The second
half combines them over the index set, in `integrated_basis`, `variance_parts` and `pair_variances`.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsparse.axes.factors import MAX_DENSE_NODES
from gpsparse.axes.matern import MARKOV_SMOOTHNESS, cell_rule, unit_rule
from gpsparse.core.cholesky import GridFactor, axis_factor
from gpsparse.core.sweeps import sweep, sweep_in_slabs
from gpsparse.grids.index_set import IndexSet
from gpsparse.grids.layout import Layout
from gpsparse.inputs.distributions import CoordinateDistribution, Floats

# The posterior covariance of two points shrinks by a factor of 0.61 or less for each node between
# them. Across this many nodes, it is at the level of rounding.
_SCREENING_NODES = 64


def axis_rule(
    layout: Layout, axis: int, breaks: Floats, rate: float, singular: bool = False
) -> tuple[Floats, Floats]:
    """A quadrature rule for one input's distribution: coordinates, and weights that sum to 1.

    It is exact to rounding for any function that is a polynomial times e^(±rate · t) between
    `breaks`. With `singular`, the function may also have fractional powers at the breaks.
    """
    if (weight := layout.inputs.coordinate_distributions[axis]) is None:
        points, weights = cell_rule(np.union1d(breaks, [-0.5, 0.5]), rate, singular)
    else:
        edges = np.union1d(breaks, weight.panels)
        unit = unit_rule(rate * np.diff(edges).max(), singular)
        points, weights = weight.gauss(edges[:-1], edges[1:], unit)
    return points.ravel(), weights.ravel()


def product_rate(nu: float, relative_lengthscale: float) -> float:
    """The `rate` for integrating a product of two basis functions.

    ν is capped at 8, beyond which the kernel's shape hardly changes.
    """
    return 2 * math.sqrt(2 * min(nu, 8)) / relative_lengthscale


def axis_expectations(
    layout: Layout, factor: GridFactor, nu: Sequence[float]
) -> tuple[list[Tensor], list[Tensor]]:
    """Per axis, E φ for every node, and the variance increments of E f, (top + 2,)."""
    means, increments = factor.axes.integrals()
    for axis, distribution in enumerate(layout.inputs.coordinate_distributions):
        if distribution is not None:
            kernel = nu[axis], float(factor.axes.relative_lengthscale[axis])
            line = axis_factor(layout.rules[axis], int(layout.tops[axis]), *kernel)
            parts = _expectations_under(line, layout.nodes[axis], distribution, *kernel)
            means[axis], increments[axis] = (part.to(means[axis]) for part in parts)
    return means, increments


def _expectations_under(
    line: GridFactor,
    nodes: Floats,
    distribution: CoordinateDistribution,
    nu: float,
    lengthscale: float,
) -> tuple[Tensor, Tensor]:
    """`axis_expectations` for one axis with the factor `line`, if its input is not uniform."""
    edges = np.union1d(nodes, distribution.panels)
    decay = product_rate(nu, lengthscale) * np.diff(edges).max()
    unit = unit_rule(decay, nu not in MARKOV_SMOOTHNESS)
    points, weights = map(torch.from_numpy, distribution.gauss(edges[:-1], edges[1:], unit))
    nodes_before = np.searchsorted(np.sort(nodes), edges[:-1], side="right")

    def covariance(left: Tensor, right: Tensor) -> Tensor:
        return line.covariance(*(line.axes.locate(t[..., None]) for t in (left, right)))

    means, left = points.new_zeros(len(nodes)), points.new_zeros(())
    for cell, (t, w) in enumerate(zip(points, weights)):
        means += line.basis(line.axes.locate(t[:, None])) @ w
        # The covariance has a kink on the diagonal, so it is integrated below that, and doubled.
        inner, inner_weights = distribution.gauss(np.full(len(t), edges[cell]), t.numpy(), unit)
        own = covariance(t[:, None], torch.from_numpy(inner))[:, 0] * t.new_tensor(inner_weights)
        left += 2 * w @ own.sum(1)
        near = slice(np.searchsorted(nodes_before, nodes_before[cell] - _SCREENING_NODES), cell)
        if cell:
            across = covariance(t[None], points[near].flatten()[None])[0]
            left += 2 * w @ across @ weights[near].flatten()
    removed = means.square() * line.axes.factors[0].log_pivots[: len(nodes)].exp()
    by_level = torch.from_numpy(line.index_set.block_sums(removed.numpy()))
    return means, torch.cat([by_level, left.clamp_min(0)[None]])


class AxisMoments(NamedTuple):
    """One axis's basis as φ = Rᵀψ, where ψ is orthonormal under the input's distribution.

    Attributes:
        triangle: R, (n, n). It is upper triangular, so a sweep can apply it.
        means: E ψ, (n,).
    """

    triangle: Tensor
    means: Tensor


def axis_moments(layout: Layout, axis: int, nu: float, lengthscale: float) -> AxisMoments:
    """The `AxisMoments` of one axis of a design. `lengthscale` is λ / width. O(n³) for n nodes."""
    rule, top = layout.rules[axis], int(layout.tops[axis])
    nodes = rule.nodes(top)
    if len(nodes) > MAX_DENSE_NODES:
        raise NotImplementedError(
            f"Sobol' indices need at most {MAX_DENSE_NODES:,} nodes on an axis; got "
            f"{len(nodes):,}. A lower level gives the same indices to many digits."
        )
    rate, singular = product_rate(nu, lengthscale), nu not in MARKOV_SMOOTHNESS
    points, weights = map(torch.from_numpy, axis_rule(layout, axis, nodes, rate, singular))
    factor = axis_factor(rule, top, nu, lengthscale)
    basis = torch.cat([factor.basis(factor.axes.locate(x[:, None])).T for x in points.split(2048)])
    # With the constant function as a last column, the last column of R holds E ψ.
    columns = torch.cat([basis, torch.ones_like(basis[:, :1])], 1) * weights.sqrt()[:, None]
    triangle = torch.linalg.qr(columns, mode="r").R[:-1]
    return AxisMoments(triangle[:, :-1], triangle[:, -1])


def design_moments(factor: GridFactor, nu: tuple[float, ...]) -> list[AxisMoments]:
    """`axis_moments` of every axis."""
    lengthscales = factor.axes.relative_lengthscale.tolist()
    return [
        axis_moments(factor.layout, axis, *kernel)
        for axis, kernel in enumerate(zip(nu, lengthscales))
    ]


def integrated_basis(index_set: IndexSet, means: list[Tensor]) -> Tensor:
    """∫∏ⱼφⱼ for every point, (N, 1), from each axis's ∫φ."""
    first = torch.stack([mean[0] for mean in means]).prod().expand(index_set.size, 1)
    return sweep(index_set, first, lambda j, x: x * (means[j][: len(x), None] / means[j][0]))


def variance_parts(
    index_set: IndexSet, moments: list[AxisMoments], surpluses: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Var E[f | xⱼ] and E Var[f | all but xⱼ], both (d, C), and Var f, (C,)."""
    parts = _quadratic_forms(index_set, moments, surpluses, lambda x: x.square().sum(0))
    return parts[: index_set.dim], parts[index_set.dim : -1], parts[-1]


def perturbed_variance_parts(
    index_set: IndexSet, moments: list[AxisMoments], means: Tensor, deviations: Tensor
) -> Tensor:
    """`variance_parts`, joined, of m ± δ for C means m and P deviations δ: (2d + 1, C, 2, P).

    Each is V(m) ± 2 Cov(m, δ) + V(δ). So only C + P functions are swept, and the C P covariances
    are matrix products.
    """
    counts = [means.shape[1], deviations.shape[1]]

    def products(x: Tensor) -> Tensor:
        left, right = x.split(counts, 1)
        return torch.cat([x.square().sum(0), (left.T @ right).flatten()])

    parts = _quadratic_forms(index_set, moments, torch.cat([means, deviations], 1), products)
    of_means, of_deviations, between = parts.split([*counts, math.prod(counts)], 1)
    even = of_means[:, :, None, None] + of_deviations[:, None, None]
    return even.addcmul(between.view(-1, counts[0], 1, counts[1]), parts.new_tensor([[2], [-2]]))


def _quadratic_forms(
    index_set: IndexSet,
    moments: list[AxisMoments],
    surpluses: Tensor,
    products: Callable[[Tensor], Tensor],
) -> Tensor:
    """The 2d + 1 variances of `variance_parts`, or the covariances between functions: (2d + 1, K).

    `products` takes a matrix (any, C), and gives K inner products between its columns.
    """
    coefficients = _orthonormal(index_set, moments, surpluses)
    basis = integrated_basis(index_set, [axis.means for axis in moments])
    mean = basis.T @ coefficients
    squared_mean, energy = products(mean), products(coefficients)

    # A fibre of a single row varies as ψ₀ along its axis. Start as if all were such, and then
    # correct for the longer fibres.
    share = torch.stack([axis.means[0] for axis in moments])[:, None] ** 2
    first, total = squared_mean * (1 / share - 1), energy * (1 - share)
    for axis, rows, shapes in index_set.fibres:
        means, along = moments[axis].means, coefficients[rows]
        conditional = coefficients.new_zeros(len(means), coefficients.shape[1])
        sizes, averaged = [length * count for length, count in shapes], []
        for group, fibres, (length, count) in zip(rows.split(sizes), along.split(sizes), shapes):
            fibres = fibres.view(length, count, -1)
            conditional[:length] += basis[group[:count], 0] @ fibres / means[0]
            averaged.append(torch.tensordot(means[:length], fibres, 1))
        total[axis] += share[axis] * products(along) - products(torch.cat(averaged))
        conditional[0] = (mean[0] - means[1:] @ conditional[1:]) / means[0]
        first[axis] = products(conditional) - squared_mean
    return torch.vstack([first, total, energy - squared_mean])


def pair_variances(index_set: IndexSet, moments: list[AxisMoments], surpluses: Tensor) -> Tensor:
    """The variance of the ANOVA term in xⱼ and xₖ alone, (d, d, C); zero for j = k.

    One sweep moves to a basis χ with ∫χ₀ = 1 and ∫χ = 0 otherwise. Averaging over the other axes
    then keeps just the rows that refine none of them: a matrix T for each pair. With G the
    covariance of an axis's χ, the variance is tr(TᵀGⱼTGₖ). Cost O(N + d²), and a product with G.
    """
    firsts = torch.stack([axis.means[0] for axis in moments])

    def centre(axis: int, x: Tensor) -> Tensor:
        return torch.cat([moments[axis].means[None, : len(x)] @ x / firsts[axis], x[1:]])

    terms = firsts.prod() * sweep(index_set, _orthonormal(index_set, moments, surpluses), centre)
    covariances = [_centred_covariance(axis.means) for axis in moments]
    lines = [terms.new_zeros(len(axis.means), terms.shape[1]) for axis in moments]
    planes: dict[tuple[int, ...], list[tuple[tuple[slice, ...], Tensor]]] = {}
    for block in np.flatnonzero((index_set.refined_levels > 0).sum(1) <= 2)[1:]:
        levels = index_set.refined_levels[block]
        axes, levels = index_set.refined_axes[block, levels > 0], levels[levels > 0]
        ends, counts = index_set.axis_sizes[axes, levels], index_set.added[axes, levels]
        values = terms[index_set.offsets[block] :][: counts.prod()].view(*counts, -1)
        place = tuple(map(slice, ends - counts, ends))
        if len(axes) == 1:
            lines[axes[0]][place] = values
        else:
            planes.setdefault(tuple(axes), []).append((place, values))

    # Most pairs share no block. Then T is a column plus a row, and the trace is three products.
    corner, own = terms[0], torch.stack([g[0, 0] for g in covariances])[:, None]
    cross = torch.stack([g[0] @ line for g, line in zip(covariances, lines)])
    square = torch.stack([(line * (g @ line)).sum(0) for g, line in zip(covariances, lines)])
    column = square + 2 * corner * cross + corner**2 * own
    variances = column[:, None] * own + own[:, None] * square
    variances += 2 * (cross + corner * own)[:, None] * cross
    for (j, k), blocks in planes.items():
        plane = terms.new_zeros(len(lines[j]), len(lines[k]), len(corner))
        plane[:, 0], plane[0], plane[0, 0] = lines[j], lines[k], corner
        for place, values in blocks:
            plane[place] = values
        plane = plane.movedim(-1, 0)
        variances[j, k] = (plane * (covariances[j] @ plane @ covariances[k])).sum((1, 2))
    upper = variances.movedim(-1, 0).triu(1)
    return (upper + upper.mT).movedim(0, -1)


def _orthonormal(index_set: IndexSet, moments: list[AxisMoments], surpluses: Tensor) -> Tensor:
    """The coefficients, (N, C), of the same functions in the basis ∏ⱼψⱼ."""
    corners = torch.stack([axis.triangle[0, 0] for axis in moments])
    return corners.prod() * sweep_in_slabs(
        index_set, surpluses, lambda j, x: moments[j].triangle[: len(x), : len(x)] @ x / corners[j]
    )


def _centred_covariance(means: Tensor) -> Tensor:
    """The covariance, (n, n), of χ₀ = ψ₀ / μ₀ and χᵢ = (ψᵢ − μᵢ χ₀) / μ₀, where μ = ∫ψ."""
    change = torch.eye(len(means)).to(means)
    change[0, 1:] = -means[1:] / means[0]
    covariance = change.T @ change / means[0] ** 2
    covariance[0, 0] -= 1
    return covariance


def nodes_of_rows(index_set: IndexSet, axis: int) -> Tensor:
    """Which node of an axis each row has, (N,)."""
    numbers = torch.arange(index_set.axis_sizes[axis, -1])[:, None]
    zeros = numbers.new_zeros(index_set.size, 1)
    return sweep(index_set, zeros, lambda j, x: x + numbers[: len(x)] if j == axis else x)[:, 0]
