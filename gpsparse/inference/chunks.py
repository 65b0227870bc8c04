"""Evaluation at many points in bounded memory, with or without autograd."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from gpsparse.compiled.jit import is_watched
from gpsparse.compiled.lanes import LANES
from gpsparse.core.interpolant import WORKING_NUMBERS
from gpsparse.inference.solver import PointFunction

# Whether the present backward pass needs a node. `needs_input_grad` only says that some pass might.
_will_run = torch._C._will_engine_execute_node  # noqa: SLF001


def in_chunks(
    function: PointFunction,
    rebuild: Callable[..., PointFunction],
    parameters: Sequence[Tensor],
    points: Sequence[Tensor],
) -> Tensor:
    """`function.evaluate(*points)`, a chunk of the points' first dimension at a time.

    `function` holds no graph. `rebuild(*parameters)` gives the same function with one, and is
    called only if a backward pass asks for the parameters' gradients, or a transform is at work.
    """
    if is_watched(*points, *parameters):
        function = rebuild(*parameters)
        slices = _slices(function, len(points[0]))
        return torch.cat([function.evaluate(*(x[rows] for x in points)) for rows in slices])
    one_chunk = len(points[0]) <= _chunk_size(function)
    if one_chunk and not (torch.is_grad_enabled() and any(p.requires_grad for p in parameters)):
        return function.evaluate(*points)
    # The engine cannot be asked about a leaf.
    tensors = (tensor.view_as(tensor) for tensor in (*points, *parameters))
    return _Recomputed.apply(function, rebuild, len(points), *tensors)


def _chunk_size(function: PointFunction) -> int:
    size = max(WORKING_NUMBERS // function.width, 1)
    return size - size % LANES or size


def _slices(function: PointFunction, count: int) -> Iterator[slice]:
    size = _chunk_size(function)
    return (slice(start, start + size) for start in range(0, count, size))


class _Recomputed(torch.autograd.Function):
    """Keeps no intermediate value: the backward pass evaluates each chunk again."""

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
        wanted = [i for i, node in enumerate(nodes) if node is not None and _will_run(node)]
        # A gradient in the points alone may later be differentiated in the parameters.
        varies = any(nodes[count:]) if create_graph else any(i >= count for i in wanted)
        with torch.enable_grad():
            # Fresh nodes keep each input's derivative apart from those of inputs that depend on it.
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
