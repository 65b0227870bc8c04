"""A batch of conditioning problems on one design, factorised once for each distinct problem.

GPyTorch gives every tensor a batch shape, although most members of a batch are usually broadcast
copies: several outputs share one kernel, say. The file has four parts.

- A `Structure` and a `Problem` define a batch of GPs. `Problems` finds the distinct ones, gives
  each a solver, and remembers the solvers in a `Memo`.
- `posterior_mean`, `posterior_variance` and `posterior_covariance` predict for a whole batch.
- `in_chunks` bounds their memory, in the backward pass too.
- `distinct` to `assemble` do the bookkeeping. A *member* is a distinct tensor in a batch, and a
  *label* says which member a position of the batch holds.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._checks import renaming
from gpsparse._torch import backward_pass_needs, eager, is_watched
from gpsparse.compiled.lanes import LANES
from gpsparse.core.cholesky import GridFactor
from gpsparse.core.interpolant import WORKING_NUMBERS
from gpsparse.grids.layout import Layout
from gpsparse.inference import noisy
from gpsparse.inference.noisy import RegressionSolver, suits_regression
from gpsparse.inference.solver import (
    DirectSolver,
    ExactSolver,
    ExtraSolver,
    GridSolver,
    MissingSolver,
    PointFunction,
    Solver,
)

T = TypeVar("T")

Integers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Structure:
    """The part of a problem that is neither batched nor differentiable.

    Attributes:
        layout: The design, in the row order and units of the training inputs.
        nu: (d,) smoothness.
        points: The tensor that was recognised as this design; it may be rounded.
        allows_missing: Whether NaN marks a failed run, rather than a mistake.
        iterative: Whether noisy problems use conjugate gradients however small they are.
    """

    layout: Layout
    nu: tuple[float, ...]
    points: Tensor
    allows_missing: bool = False
    iterative: bool = False

    __setstate__ = renaming(inputs="points")


class Problem(NamedTuple):
    """The tensors that define one GP: lengthscales, extra points, noise and failed runs.

    Each may have batch dimensions in front. There are n = N + k observations.

    Attributes:
        lengthscale: (1, d).
        extra: (k, d) points off the design.
        noise: (1, n) or (1, 1) noise variance over output scale; (1, 0) if there is none.
        missing: (1, n), non-zero for a failed run; (1, 0) if there is none.
    """

    lengthscale: Tensor
    extra: Tensor
    noise: Tensor
    missing: Tensor

    @classmethod
    def noise_free(cls, lengthscale: Tensor) -> Self:
        """The design alone, complete and without noise."""
        nothing = lengthscale.new_zeros(1, 0)
        return cls(lengthscale, lengthscale.new_zeros(0, lengthscale.shape[-1]), nothing, nothing)


def build_solver(structure: Structure, problem: Problem) -> Solver:
    """The solver for one unbatched problem."""
    lengthscale, extra, noise, missing = (part.double() for part in problem)
    factor, size = GridFactor(structure.layout, structure.nu, lengthscale[0]), structure.layout.size
    total = size + len(extra)
    noise, missing = (
        (part[0] if part.numel() else part.new_zeros(1)).expand(total) for part in (noise, missing)
    )
    failed = missing[:size].nonzero()[:, 0] if problem.missing.numel() else missing[:0]
    solver: GridSolver
    if not (problem.noise.numel() and noise[:size].any()):
        solver = ExactSolver(factor)
    elif not structure.iterative and suits_regression(factor, noise[:size]):
        solver = RegressionSolver(factor, noise[:size])
    elif size <= noisy.DENSE_LIMIT and (len(failed) or not structure.iterative):
        solver = noisy.DenseNoisySolver(factor, noise[:size])
    else:
        solver = noisy.IterativeNoisySolver(factor, noise[:size], structure.nu, lengthscale[0])
    if len(failed):
        if not isinstance(solver, DirectSolver):
            raise NotImplementedError(
                f"Failed runs together with noise need at most {noisy.DENSE_LIMIT:,} points; got "
                f"{size:,}. Give those runs any value and a very large variance in a "
                "FixedNoiseGaussianLikelihood."
            )
        solver = MissingSolver(solver, failed)
    return ExtraSolver(solver, extra, noise[size:], missing[size:] == 0) if len(extra) else solver


class Memo:
    """A cache whose keys are the values that each result depends on, so none can be stale.

    An entry is dropped if it goes unused between two calls of `age`. A copy starts empty.
    """

    def __init__(self) -> None:
        self._current: dict[Hashable, Any] = {}
        self._previous: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()

    def age(self) -> None:
        """Drop the entries that have not been used since the last call."""
        # Threads that predict together may all call this before any has used an entry.
        if self._current:
            self._current, self._previous = {}, self._current

    def get(
        self, key: Hashable, build: Callable[[], T], valid: Callable[[T], bool] = lambda _: True
    ) -> T:
        """The entry for `key`. It is built, without a graph, if it is absent or not `valid`."""
        entry = self._current.get(key) or self._previous.pop(key, None)
        if entry is None or not valid(entry):
            with torch.no_grad():
                entry = build()
        self._current[key] = entry
        return entry


class Problems:
    """The distinct problems in a batch. Outputs that share one are solved together, as columns.

    Attributes:
        batch: The whole batch's tensors.
        labels: For each position of the batch, the number of its distinct problem.
    """

    def __init__(self, structure: Structure, problem: Problem, memo: Memo) -> None:
        self.structure, self.batch, self.memo = structure, problem, memo
        self.labels = np.zeros((), dtype=np.int64)
        if all(part.ndim == 2 for part in problem):
            return
        members, labels = map(list, zip(*map(distinct, problem)))
        if problem.missing.numel() and len(members[3]) > 1:
            members[3], patterns = members[3].unique(dim=0, return_inverse=True)
            labels[3] = patterns.cpu().numpy()[labels[3]]
        counts = [len(part) for part in members]
        self.labels = np.asarray(np.ravel_multi_index(np.broadcast_arrays(*labels), counts))
        self._members, self._counts = members, counts

    def problem(self, label: int) -> Problem:
        """One unbatched problem."""
        if not self.labels.ndim:
            return self.batch
        indices = np.unravel_index(label, self._counts)
        return Problem(*(part[int(index)] for part, index in zip(self._members, indices)))

    def key(self, label: int) -> Hashable:
        """A problem's key in the memo, which is equal for equal problems."""
        parts = self.problem(label)
        values = tuple(
            part.double().numpy(force=True).tobytes() if part.numel() else b"" for part in parts
        )
        structure, device = self.structure, parts.lengthscale.device
        modes = structure.iterative, torch.is_inference_mode_enabled()
        return structure.layout, structure.nu, device, modes, values

    def constant_solver(self, label: int, key: Hashable = None) -> Solver:
        """A remembered solver that holds no graph. Pass the problem's `key` if it is at hand."""
        return self.memo.get(
            key or self.key(label),
            lambda: build_solver(
                self.structure, Problem(*(p.detach().clone() for p in self.problem(label)))
            ),
        )

    def solver(self, label: int) -> Solver:
        """A solver that is differentiable if it needs to be."""
        problem = self.problem(label)
        if torch.is_grad_enabled() and any(part.requires_grad for part in problem):
            return build_solver(self.structure, problem)
        return self.constant_solver(label)

    @eager
    def map(
        self, function: Callable[[Any, Tensor], tuple[Tensor, ...]], values: Tensor
    ) -> list[Tensor]:
        """Apply `function(solver, columns)` to values (..., n, C).

        It returns tensors of shape (any, columns) or (any, 1), which come back as (..., any, C).
        """
        shape = np.broadcast_shapes(self.labels.shape, values.shape[:-2])
        size, count = values.shape[-2:]
        members = values.double().expand(*shape, -1, -1).reshape(math.prod(shape), size, count)
        parts = []
        for label, positions in groups(flat(self.labels, shape)):
            columns = take(members, positions).transpose(0, 1).flatten(1)
            results = function(self.solver(label), columns)
            unfolded = (
                result.expand(-1, columns.shape[1]).unflatten(1, (len(positions), count))
                for result in results
            )
            parts.append([(positions, result.transpose(0, 1)) for result in unfolded])
        return [assemble(list(part), shape) for part in zip(*parts)]


def posterior_mean(problems: Problems, values: Tensor, x: Tensor) -> Tensor:
    """Given values (..., n), the mean at points (..., M, d): (..., M)."""
    if (problems.labels.ndim, values.ndim, x.ndim) == (0, 1, 2) and x.shape[0]:
        return _mean(problems, 0, (0,), values[:, None], x).squeeze(1)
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
            points = take(x, sets).flatten(0, 1)
            means = _mean(problems, label, tuple(columns), take(values, columns).T, points)
            means = means.unflatten(0, (len(sets), -1)).mT.flatten(0, 1)
            parts.append((positions[subset], take(means, member * len(columns) + column)))
    return assemble(parts, shape)


def _mean(problems: Problems, label: int, name: Hashable, values: Tensor, x: Tensor) -> Tensor:
    """The means for values (n, C) at points (M, d): (M, C).

    The memo keeps the mean function under `name`, for as long as the values stay the same.
    """
    key = problems.key(label)
    solver = problems.constant_solver(label, key)
    _, function = problems.memo.get(
        (key, name),
        lambda: (values.detach().clone(), solver.mean(values.detach())),
        lambda entry: torch.equal(entry[0], values),
    )

    def rebuild(values: Tensor, *problem: Tensor) -> PointFunction:
        return build_solver(problems.structure, Problem(*problem)).mean(values)

    return in_chunks(function, rebuild, (values, *problems.problem(label)), [x])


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
            lambda solver: PointFunction(solver.variance, solver.variance_memory),
            take(x, sets).flatten(0, 1),
        )
        parts.append((positions, take(variances.view(len(sets), -1), member)))
    return assemble(parts, shape)


def posterior_covariance(problems: Problems, left: Tensor, right: Tensor) -> Tensor:
    """The covariance of points (..., M₁, d) and (..., M₂, d): (..., M₁, M₂)."""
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
    """One problem's covariances. A large matrix is cut into strips that each fit in a chunk."""
    (count, height, dim), width = left.shape, right.shape[1]
    strips = -(-height * width * problems.constant_solver(label).pair_memory // WORKING_NUMBERS)
    rows = -(-height // strips)
    if rows < height:
        strips = -(-height // rows)
        left = torch.cat([left, left[:, : strips * rows - height]], 1).reshape(-1, rows, dim)
        right = right[:, None].expand(-1, strips, -1, -1).flatten(0, 1)

    def select(solver: Solver) -> PointFunction:
        numbers = rows * width * solver.pair_memory + (rows + width) * solver.point_memory
        return PointFunction(solver.covariance, numbers)

    return _evaluate(problems, label, select, left, right).reshape(count, -1, width)[:, :height]


def _evaluate(
    problems: Problems, label: int, select: Callable[[Solver], PointFunction], *points: Tensor
) -> Tensor:
    """Evaluate the function that `select` takes from a problem's solver, in chunks."""
    return in_chunks(
        select(problems.constant_solver(label)),
        lambda *problem: select(build_solver(problems.structure, Problem(*problem))),
        problems.problem(label),
        points,
    )


def in_chunks(
    function: PointFunction,
    rebuild: Callable[..., PointFunction],
    parameters: Sequence[Tensor],
    points: Sequence[Tensor],
) -> Tensor:
    """`function.evaluate(*points)`, a chunk of the points' first dimension at a time.

    `function` holds no graph, and `rebuild(*parameters)` gives the same function with one. That
    factorises again, so it is called only if a backward pass asks for the parameters' gradients, or
    under one of torch's transforms.
    """
    if is_watched(*points, *parameters):
        function = rebuild(*parameters)
        slices = _slices(function, len(points[0]))
        return torch.cat([function.evaluate(*(x[rows] for x in points)) for rows in slices])
    one_chunk = len(points[0]) <= _chunk_size(function)
    if one_chunk and not (torch.is_grad_enabled() and any(p.requires_grad for p in parameters)):
        return function.evaluate(*points)
    # `backward_pass_needs` cannot ask about a leaf tensor, so those become views.
    tensors = (
        tensor.view_as(tensor) if tensor.requires_grad and tensor.is_leaf else tensor
        for tensor in (*points, *parameters)
    )
    return _Recomputed.apply(function, rebuild, len(points), *tensors)


def _chunk_size(function: PointFunction) -> int:
    size = max(WORKING_NUMBERS // function.memory, 1)
    return size - size % LANES or size


def _slices(function: PointFunction, count: int) -> Iterator[slice]:
    size = _chunk_size(function)
    return (slice(start, start + size) for start in range(0, count, size))


class _Recomputed(torch.autograd.Function):
    """`in_chunks` with no intermediate values kept: the backward pass evaluates them again."""

    @staticmethod
    def forward(
        ctx: Any,
        function: PointFunction,
        rebuild: Callable[..., PointFunction],
        count: int,
        *tensors: Tensor,
    ) -> Tensor:
        ctx.function, ctx.rebuild, ctx.count = function, rebuild, count
        ctx.save_for_backward(*tensors)
        if tensors[0].shape[0] <= _chunk_size(function):
            return function.evaluate(*tensors[:count])
        result = None
        for rows in _slices(function, len(tensors[0])):
            part = function.evaluate(*(x[rows] for x in tensors[:count]))
            if result is None:
                result = part.new_empty(len(tensors[0]), *part.shape[1:])
            result[rows] = part
        assert result is not None
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        create_graph, count = torch.is_grad_enabled(), ctx.count
        nodes = [node for node, _ in ctx.next_functions]
        wanted = [
            i for i, node in enumerate(nodes) if node is not None and backward_pass_needs(node)
        ]
        # A gradient in the points alone may later be differentiated in the parameters.
        varies = any(nodes[count:]) if create_graph else any(i >= count for i in wanted)
        with torch.enable_grad():
            # One input may depend on another. Differentiating in fresh views of them gives partial
            # derivatives, and not total ones.
            tensors = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            function = ctx.rebuild(*tensors[count:]) if varies else ctx.function
        parts: dict[int, list[Tensor]] = {i: [] for i in wanted}
        for rows in _slices(function, len(grad) if wanted else 0):
            with torch.enable_grad():
                inputs = [x[rows] for x in tensors[:count]] + tensors[count:]
                part = function.evaluate(*inputs[:count])
            if not part.requires_grad:
                return None, None, None, *(None for _ in tensors)
            gradients = torch.autograd.grad(
                part,
                [inputs[i] for i in wanted],
                grad.narrow(0, rows.start, len(part)),
                retain_graph=True,
                create_graph=create_graph,
                materialize_grads=True,
            )
            for i, gradient in zip(wanted, gradients):
                parts[i].append(parts[i].pop() + gradient if i >= count and parts[i] else gradient)
        totals = {i: torch.cat(some) if len(some) > 1 else some[0] for i, some in parts.items()}
        return None, None, None, *(totals.get(i) for i in range(len(tensors)))


def distinct(tensor: Tensor, event_dims: int = 2) -> tuple[Tensor, Integers]:
    """A batched tensor's members without broadcast copies, (count, ...), and its labels."""
    batch_dims = tensor.ndim - event_dims
    for dim in range(batch_dims):
        if tensor.shape[dim] > 1 and (tensor.stride(dim) == 0 or tensor.numel() == 0):
            tensor = tensor.narrow(dim, 0, 1)
    shape = tensor.shape[:batch_dims]
    members = tensor.reshape(shape.numel(), *tensor.shape[batch_dims:])
    return members, np.arange(shape.numel()).reshape(shape)


def flat(labels: Integers, batch_shape: Sequence[int]) -> Integers:
    """Labels, broadcast to a batch shape and flattened."""
    return np.broadcast_to(labels, tuple(batch_shape)).ravel()


def groups(labels: Integers) -> Iterator[tuple[int, Integers]]:
    """Each label, with the positions that carry it."""
    for label in np.unique(labels):
        yield int(label), np.flatnonzero(labels == label)


def take(members: Tensor, positions: Integers) -> Tensor:
    """`members[positions]`, without a copy where that can be avoided."""
    if len(positions) == len(members) and (positions == np.arange(len(members))).all():
        return members
    if len(members) == 1:
        return members.expand(len(positions), *members.shape[1:])
    return members[torch.tensor(positions, device=members.device)]


def assemble(parts: list[tuple[Integers, Tensor]], batch_shape: Sequence[int]) -> Tensor:
    """Undo a grouping: each part gives the members, (count, ...), at some flat positions."""
    positions, members = zip(*parts)
    joined = members[0] if len(members) == 1 else torch.cat(members)
    ordered = take(joined, np.argsort(np.concatenate(positions)))
    return ordered.reshape((*batch_shape, *joined.shape[1:]))
