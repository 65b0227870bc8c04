"""Means, variances and covariances, at output scale 1, for batches of problems and of points."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpsparse.inference.batches import assemble, distinct, flat, groups, take
from gpsparse.inference.chunks import WORKING_NUMBERS, in_chunks
from gpsparse.inference.problems import Problem, Problems, build_solver
from gpsparse.inference.solver import PointFunction, Solver


def posterior_mean(problems: Problems, values: Tensor, x: Tensor) -> Tensor:
    """Given values (..., n), the mean at points (..., M, d): (..., M)."""
    shape = np.broadcast_shapes(problems.labels.shape, values.shape[:-1], x.shape[:-2])
    if x.shape[-2] == 0 or 0 in shape:
        return x.new_zeros(*shape, x.shape[-2])
    (values, value_labels), (x, x_labels) = distinct(values, 1), distinct(x)
    value_labels, x_labels = flat(value_labels, shape), flat(x_labels, shape)
    parts = []
    for label, positions in groups(flat(problems.labels, shape)):
        # All outputs are evaluated together at all points, unless each has points of its own.
        pairs = len(set(value_labels[positions])) * len(set(x_labels[positions]))
        for _, subset in groups(value_labels[positions] * (pairs > len(positions))):
            columns, column = np.unique(value_labels[positions[subset]], return_inverse=True)
            sets, member = np.unique(x_labels[positions[subset]], return_inverse=True)
            means = _mean(
                problems, label, columns.tobytes(), take(values, columns).T, take(x, sets)
            )
            parts.append((positions[subset], take(means, member * len(columns) + column)))
    return assemble(parts, shape)


def _mean(problems: Problems, label: int, name: bytes, values: Tensor, x: Tensor) -> Tensor:
    """For values (n, C) and points (B, M, d): (B C, M)."""
    solver = problems.constant_solver(label)
    _, function = problems.memo.get(
        (problems.key(label), name),
        lambda: (values.detach().clone(), solver.mean(values.detach())),
        lambda entry: torch.equal(entry[0], values),
    )

    def rebuild(values: Tensor, *problem: Tensor) -> PointFunction:
        return build_solver(problems.structure, Problem(*problem)).mean(values)

    means = in_chunks(function, rebuild, (values, *problems.problem(label)), [x.flatten(0, 1)])
    return means.unflatten(0, x.shape[:2]).mT.flatten(0, 1)


def _evaluate(
    problems: Problems, label: int, select: Callable[[Solver], PointFunction], *points: Tensor
) -> Tensor:
    return in_chunks(
        select(problems.constant_solver(label)),
        lambda *problem: select(build_solver(problems.structure, Problem(*problem))),
        problems.problem(label),
        points,
    )


def posterior_variance(problems: Problems, x: Tensor) -> Tensor:
    """The variance at points (..., M, d): (..., M), where batch dimensions may have size 1."""
    if x.numel() == 0:
        return x.new_zeros(x.shape[:-1])
    x, x_labels = distinct(x)
    shape = np.broadcast_shapes(problems.labels.shape, x_labels.shape)
    parts = []
    for label, positions in groups(flat(problems.labels, shape)):
        sets, member = np.unique(flat(x_labels, shape)[positions], return_inverse=True)
        variances = _evaluate(
            problems,
            label,
            lambda solver: PointFunction(solver.variance, solver.variance_width),
            take(x, sets).flatten(0, 1),
        )
        parts.append((positions, take(variances.view(len(sets), -1), member)))
    return assemble(parts, shape)


def posterior_covariance(problems: Problems, left: Tensor, right: Tensor) -> Tensor:
    """The covariance of points (..., M₁, d) and (..., M₂, d): (..., M₁, M₂), likewise."""
    if left.numel() == 0 or right.numel() == 0:
        return left.new_zeros(*left.shape[:-1], right.shape[-2])
    same = left is right
    (left, left_labels), (right, right_labels) = distinct(left), distinct(right)
    shape = np.broadcast_shapes(problems.labels.shape, left_labels.shape, right_labels.shape)
    parts = []
    for label, positions in groups(flat(problems.labels, shape)):
        first = take(left, flat(left_labels, shape)[positions])
        second = first if same else take(right, flat(right_labels, shape)[positions])
        parts.append((positions, _covariance(problems, label, first, second)))
    return assemble(parts, shape)


def _covariance(problems: Problems, label: int, left: Tensor, right: Tensor) -> Tensor:
    """Cut a large matrix into a batch of strips, each small enough to be a chunk."""
    (count, height, dim), width = left.shape, right.shape[1]
    strips = -(-height * width * problems.constant_solver(label).pair_width // WORKING_NUMBERS)
    rows = -(-height // strips)
    if rows < height:
        strips = -(-height // rows)
        left = torch.cat([left, left[:, : strips * rows - height]], 1).reshape(-1, rows, dim)
        right = right[:, None].expand(-1, strips, -1, -1).flatten(0, 1)

    def select(solver: Solver) -> PointFunction:
        numbers = rows * width * solver.pair_width + (rows + width) * solver.point_width
        return PointFunction(solver.covariance, numbers)

    return _evaluate(problems, label, select, left, right).reshape(count, -1, width)[:, :height]
