"""Evaluation at many points in bounded memory, with or without autograd."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from gpsparse.inference.solver import PointFunction

#: The working memory of one chunk, in numbers.
WORKING_NUMBERS = 2**23


def in_chunks(
    function: PointFunction,
    rebuild: Callable[..., PointFunction],
    parameters: Sequence[Tensor],
    points: Sequence[Tensor],
) -> Tensor:
    """`function.evaluate(*points)`, a chunk of the points' first dimension at a time.

    `function` holds no graph. `rebuild(*parameters)` gives the same function with one, and is
    called only if a backward pass asks for the parameters' gradients.
    """
    one_chunk = len(points[0]) <= _chunk_size(function)
    if one_chunk and not (torch.is_grad_enabled() and any(p.requires_grad for p in parameters)):
        return function.evaluate(*points)
    return _Recomputed.apply(function, rebuild, len(points), *points, *parameters)


def _chunk_size(function: PointFunction) -> int:
    return max(WORKING_NUMBERS // function.width, 1)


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
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[3:]) if needed]
        with torch.enable_grad():
            # Fresh nodes keep each input's derivative apart from those of inputs that depend on it.
            tensors = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            function = ctx.rebuild(*tensors[count:]) if wanted[-1] >= count else ctx.function
        totals = {i: torch.zeros_like(tensors[i]) for i in wanted}
        for rows in _slices(function, len(grad)):
            with torch.enable_grad():
                inputs = [x[rows] for x in tensors[:count]] + tensors[count:]
                part = function.evaluate(*inputs[:count])
            if not part.requires_grad:
                break
            gradients = torch.autograd.grad(
                part,
                [inputs[i] for i in wanted],
                grad[rows],
                retain_graph=True,
                create_graph=create_graph,
                materialize_grads=True,
            )
            for i, gradient in zip(wanted, gradients):
                totals[i][rows if i < count else ...] += gradient
        return None, None, None, *(totals.get(i) for i in range(len(tensors)))
