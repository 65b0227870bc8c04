"""Sweeps: Kronecker products of triangular matrices, restricted to a downward-closed index set.

A *fibre* is a set of the design's rows that differ only along one axis, and a *sweep* transforms
every fibre of each axis in turn. `sweep` does that in torch, for any transformation. `DenseSweeps`
does it in compiled code, with derivatives, for dense triangular matrices, and `FineSweeps` does the
rest on axes that are too long for those.

`excluded_sum` sums a product over the multi-indices that the index set lacks, which is how every
posterior variance is found. `plan_for` caches whatever depends only on an index set.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._torch import can_read, in_threads
from gpsparse.compiled.chain import NO_TABLE, add_along_axis, sweep_axis, sweep_memory
from gpsparse.compiled.lanes import LANES, new_table
from gpsparse.grids.index_set import Fibres, IndexSet, Integers

T = TypeVar("T")

# A plan depends on no hyperparameter but ν, so it is kept for as long as its index set lives.
_PLANS: WeakKeyDictionary[IndexSet, dict[Hashable, Any]] = WeakKeyDictionary()

# Wide right-hand sides are swept in slabs of about this many entries, to bound temporaries.
SLAB_ENTRIES = 2**22

Floats = NDArray[np.float64]

# Gathering and scattering one number costs about as much as this many multiply-adds.
_MOVE_COST = 30


def sweep(index_set: IndexSet, values: Tensor, apply: Callable[[int, Tensor], Tensor]) -> Tensor:
    """Transform every fibre of `values`, (N, C), one axis after another.

    `apply(axis, x)` receives all fibres of one length as x, (length, count × C). If it multiplies
    by the leading block of a unit lower triangular Tⱼ, the result is R (T₁ ⊗ … ⊗ T_d) Rᵀ values,
    where R selects the design from the full grid: triangular factors never need a row that a
    downward-closed set lacks. The same holds if every Tⱼ is upper triangular.

    Each axis costs one gather, one scatter and a few matrix products. A fibre of a single row is
    left as it is, so `apply` must be the identity on the first node.
    """
    return _sweep(index_set.fibres, values, apply)


def sweep_in_slabs(
    index_set: IndexSet, values: Tensor, apply: Callable[[int, Tensor], Tensor]
) -> Tensor:
    """`sweep`, a few columns at a time to save memory. `apply` must treat all columns alike."""
    return sweep_along(index_set.fibres, values, apply)


def sweep_along(
    along: Sequence[Fibres], values: Tensor, apply: Callable[[int, Tensor], Tensor]
) -> Tensor:
    """`sweep_in_slabs` along some of the axes. Sweeps along different axes commute."""
    slabs = values.split(max(SLAB_ENTRIES // len(values), 1), dim=1)
    results = [_sweep(along, slab, apply) for slab in slabs]
    return results[0] if len(results) == 1 else torch.cat(results, dim=1)


def _sweep(
    along: Sequence[Fibres], values: Tensor, apply: Callable[[int, Tensor], Tensor]
) -> Tensor:
    size, columns = values.shape
    if columns == 0 or not along:
        return values
    # Indexing a vector is several times faster than indexing a one-column matrix.
    result = values.clone(memory_format=torch.contiguous_format).squeeze(1)
    for axis, rows, shapes in along:
        rows = rows.to(values.device)
        groups = result.index_select(0, rows).split([length * count for length, count in shapes])
        updated = [
            apply(axis, group.view(length, -1)).reshape(group.shape)
            for group, (length, _) in zip(groups, shapes)
        ]
        result.index_copy_(0, rows, updated[0] if len(updated) == 1 else torch.cat(updated))
    return result.view(size, columns)


class DenseSweeps:
    """Sweeps with dense matrices, which come in the batches in which the axes were factorised.

    A matrix covers its axis's dense levels, and is the identity on any fine ones.

    Args:
        dense_tops: (d,) the last dense level of each axis.
        places: (d, 2) each axis's batch, and its position in that batch.
    """

    def __init__(self, index_set: IndexSet, dense_tops: Integers, places: Integers) -> None:
        self._size, self._along, self._places = index_set.size, index_set.fibres, places.tolist()
        sizes = index_set.axis_sizes[np.arange(index_set.dim), dense_tops].tolist()
        self._swept = [
            [(min(length, sizes[axis]), count) for length, count in shapes]
            for axis, _, shapes in self._along
        ]
        shapes = [shape for own in self._swept for shape in own]
        self._longest = max((length for length, _ in shapes), default=0)
        self._cost = sum(length * count * (_MOVE_COST + length / 2) for length, count in shapes)

    @cached_property
    def _axes(self) -> list[tuple[int, int, Integers, Integers]]:
        """Per axis: its batch and position, and its fibres' rows and shapes."""
        return [
            (self._places[axis][0], self._places[axis][1], rows.numpy(), np.array(shapes))
            for axis, rows, shapes in self._along
        ]

    def multiply(self, values: Tensor, matrices: Sequence[Tensor], transposed: bool) -> Tensor:
        """Sweep (N, C) with lower triangular matrices (A, n, n), or with their transposes."""
        if not can_read(values, *matrices):
            return self.multiply_in_torch(values, matrices, transposed)
        if torch.is_grad_enabled() and any(part.requires_grad for part in (values, *matrices)):
            return _Product.apply(self, transposed, values, *matrices)
        return self.run(values, matrices, transposed)

    def multiply_in_torch(
        self, values: Tensor, matrices: Sequence[Tensor], transposed: bool
    ) -> Tensor:
        """`multiply`, on any device and under any of torch's transforms."""
        members = [(batch.mT if transposed else batch).unbind() for batch in matrices]

        def apply(axis: int, x: Tensor) -> Tensor:
            batch, position = self._places[axis]
            matrix = members[batch][position][: len(x), : len(x)]
            dense = matrix @ x[: len(matrix)]
            return dense if len(dense) == len(x) else torch.cat([dense, x[len(dense) :]])

        return sweep_along(self._along, values, apply)

    def tapes(self, columns: int) -> list[Floats]:
        """Empty tapes: for each axis, room to record its input in a sweep of so many columns."""
        sizes = (sum(n * -(-count * columns // LANES) for n, count in own) for own in self._swept)
        return [new_table(size, (LANES,)) for size in sizes]

    def run(
        self,
        values: Tensor,
        matrices: Sequence[Tensor],
        transposed: bool,
        tapes: Sequence[Floats] = (),
        gradients: Sequence[Floats] = (),
    ) -> Tensor:
        """`multiply` in compiled code, without a graph.

        A forward pass records each axis's input on its tape, if there are `tapes`. A backward pass
        gives `gradients` too: the axes then run in reverse, reading the tapes, and the derivatives
        in the matrices are added to `gradients`.
        """
        result = np.array(values.numpy(force=True), order="C")
        batches = [np.ascontiguousarray(batch.numpy(force=True)) for batch in matrices]
        steps = list(zip(self._axes, tapes or [NO_TABLE] * len(self._axes)))

        def task(columns: slice) -> None:
            start, stop, _ = columns.indices(result.shape[1])
            memory = sweep_memory(self._longest)
            for (batch, position, *fibres), tape in reversed(steps) if gradients else steps:
                matrix = batches[batch][position]
                gradient = gradients[batch][position] if gradients else NO_TABLE
                sweep_axis(
                    result, start, stop, *fibres, matrix, transposed, tape, gradient, *memory
                )

        # A tape is written in sequence, so its columns cannot be shared between threads.
        in_threads(task, result.shape[1], 0 if tapes else self._cost, LANES)
        return torch.from_numpy(result)

    def add(self, per_node: Sequence[Tensor]) -> Tensor:
        """For each row, the sum over the axes of its node's entry in `per_node`: (N, 1).

        `per_node` holds batches (A, n). A fibre of a single row is skipped, so the first node's
        entry must be zero.
        """
        if can_read(*per_node):
            return _Sum.apply(self, *per_node)
        zeros = per_node[0].new_zeros(self._size, 1)
        return sweep_along(self._along, zeros, self._adder(per_node))

    def _adder(self, per_node: Sequence[Tensor]) -> Any:
        members = [batch.unbind() for batch in per_node]

        def add(axis: int, x: Tensor) -> Tensor:
            batch, position = self._places[axis]
            own = members[batch][position][: len(x)]
            return x + torch.nn.functional.pad(own, (0, len(x) - len(own)))[:, None]

        return add

    def run_add(self, per_node: Sequence[Floats], per_row: Floats | None = None) -> Floats:
        """`add` in compiled code. Given `per_row`, add the transposed map of it to `per_node`."""
        result = np.zeros(self._size) if per_row is None else per_row
        for batch, position, *fibres in self._axes:
            add_along_axis(result, *fibres, per_node[batch][position], per_row is not None)
        return result

    def add_transposed(self, per_row: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
        """The transpose of `add`, as batches with the shapes of `like`."""
        if can_read(per_row) and not torch.is_grad_enabled():
            totals = [np.zeros(batch.shape) for batch in like]
            self.run_add(totals, per_row.numpy(force=True)[:, 0].copy())
            return list(map(torch.from_numpy, totals))
        with torch.enable_grad():
            zeros = [
                torch.zeros(batch.shape, dtype=batch.dtype, requires_grad=True) for batch in like
            ]
            start = zeros[0].new_zeros(self._size, 1)
            total = sweep_along(self._along, start, self._adder(zeros))
        return _pull_back(total, zeros, per_row)


class FineSweeps:
    """Sweeps along the fibres that reach fine levels, which may hold few of the design's rows.

    Args:
        dense_tops: (d,) the last dense level of each axis.
    """

    def __init__(self, index_set: IndexSet, dense_tops: Integers) -> None:
        along, is_used = [], np.zeros(index_set.size, dtype=np.bool_)
        for axis, rows, shapes in index_set.fibres:
            dense_size = index_set.axis_sizes[axis, dense_tops[axis]]
            if long := [(length, count) for length, count in shapes if length > dense_size]:
                # Fibres are sorted by length.
                own = rows.numpy()[-sum(length * count for length, count in long) :]
                along.append((axis, own, long))
                is_used[own] = True
        places = is_used.cumsum() - 1
        self._rows = torch.from_numpy(np.flatnonzero(is_used))
        self._along = [
            Fibres(axis, torch.from_numpy(places[own]), long) for axis, own, long in along
        ]

    def __call__(self, values: Tensor, apply: Callable[[int, Tensor], Tensor]) -> Tensor:
        """`sweep_in_slabs`, for an `apply` that is the identity on every dense level."""
        rows, flat = self._rows.to(values.device), values.squeeze(1)
        used = flat.index_select(0, rows).view(len(rows), values.shape[1])
        swept = sweep_along(self._along, used, apply).squeeze(1)
        return flat.index_copy(0, rows, swept).view(values.shape)


class _Product(torch.autograd.Function):
    """`DenseSweeps.multiply` with a compiled backward pass.

    For a higher or a batched derivative, the sweep is repeated in torch.
    """

    @staticmethod
    def forward(
        ctx: Any, sweeps: DenseSweeps, transposed: bool, values: Tensor, *matrices: Tensor
    ) -> Tensor:
        tapes = sweeps.tapes(values.shape[1]) if any(ctx.needs_input_grad[3:]) else []
        ctx.sweeps, ctx.transposed, ctx.count = sweeps, transposed, 1 + len(matrices)
        result = sweeps.run(values, matrices, transposed, tapes)
        ctx.save_for_backward(values, *matrices, *map(torch.from_numpy, tapes))
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        sweeps, saved = ctx.sweeps, ctx.saved_tensors
        inputs = saved[: ctx.count]
        if torch.is_grad_enabled() or not can_read(grad):
            with torch.enable_grad():
                # The values may themselves depend on the matrices. Differentiating in fresh views
                # of both gives partial derivatives, and not total ones.
                values, *matrices = inputs = [part.view_as(part) for part in inputs]
                result = sweeps.multiply_in_torch(values, matrices, ctx.transposed)
            return None, None, *_pull_back(result, inputs, grad)
        tapes = [tape.numpy() for tape in saved[ctx.count :]]
        gradients = [np.zeros(batch.shape) for batch in inputs[1:]]
        result = sweeps.run(grad, inputs[1:], not ctx.transposed, tapes, gradients if tapes else ())
        return None, None, result, *map(torch.from_numpy, gradients)


class _Sum(torch.autograd.Function):
    """`DenseSweeps.add`, whose backward pass is its transpose."""

    @staticmethod
    def forward(ctx: Any, sweeps: DenseSweeps, *per_node: Tensor) -> Tensor:
        ctx.sweeps = sweeps
        ctx.save_for_backward(*per_node)
        batches = [batch.numpy(force=True).copy() for batch in per_node]
        return torch.from_numpy(sweeps.run_add(batches)[:, None])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.sweeps.add_transposed(grad, ctx.saved_tensors)


def _pull_back(output: Tensor, inputs: Sequence[Tensor], grad: Tensor) -> list[Any]:
    """The gradient of each input that needs one, with a graph if one is being built."""
    wanted = [part for part in inputs if part.requires_grad and output.requires_grad]
    options = {"create_graph": torch.is_grad_enabled(), "allow_unused": True}
    found = iter(torch.autograd.grad(output, wanted, grad, **options) if wanted else ())
    return [next(found, None) if part.requires_grad else None for part in inputs]


def excluded_sum(index_set: IndexSet, increments: list[Tensor]) -> Tensor:
    """Σ over m ∉ I of ∏ⱼ Δⱼ(mⱼ), an infinite sum, by recursion over the set's decision diagram.

    Args:
        increments: Per axis, (top + 2, ...): Δⱼ(0), ..., Δⱼ(top), then the sum of all the rest.

    Nothing is subtracted, so positive terms keep their relative accuracy. The cost follows the
    size of the diagram, not N.
    """
    last = increments[-1][-1]
    sums = torch.stack([torch.ones_like(last), torch.zeros_like(last)])
    for children, increment in zip(reversed(index_set.diagram), reversed(increments)):
        terms = sums.index_select(0, children.flatten().to(last.device))
        sums = (terms.view(*children.shape, *last.shape) * increment).sum(1)
    return sums[1]


@torch.inference_mode(False)
def plan_for(kind: Callable[..., T], index_set: IndexSet, *arguments: Any) -> T:
    """`kind(index_set, *arguments)`, built once and cached. The arguments are arrays or numbers.

    The result must hold no reference to the index set, or neither would ever be freed.
    """
    known = _PLANS.setdefault(index_set, {})
    key = kind, *(np.asarray(argument).tobytes() for argument in arguments)
    if key not in known:
        known[key] = kind(index_set, *arguments)
    return known[key]
