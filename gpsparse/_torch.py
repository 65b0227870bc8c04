"""Working beside torch's tracers, autograd and threads.

Which algorithm runs, and which factorisation is reused, depends on the values in tensors. A
recorded graph would fix those choices, so `eager` keeps tracers and transforms out. `can_read` says
whether compiled code may stand in for torch, and `in_threads` runs such code in parallel.

`exp`, `log` and `logaddexp` stay on one thread for short tensors, in backward passes too. Torch's
own go through MKL, which wakes every thread from about 100 numbers on. While another process holds
a core, each call then waits milliseconds for it.
"""

import contextlib
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import numba
import torch
from torch import Tensor
from torch.autograd import forward_ad

P = ParamSpec("P")
T = TypeVar("T")

_SERVE = "To serve a surrogate, use `model.predictor()`: it is compiled, and can be pickled."
_DIFFERENTIATE = (
    "For derivatives, use torch.autograd.functional in reverse mode or `model.predictor()`; for "
    "many points, pass them as one batch."
)

# Starting a thread costs about as much as this many multiply-adds.
_THREAD_COST = 3e6
# The most multiply-adds in one task, about 20 ms of work. An interrupt is then seen soon, and no
# thread waits long for a delayed one.
_MOST_TASK_COST = 3e8


def refusal() -> str | None:
    """An error message if an unsupported tracer or transform is active, and otherwise None."""
    if torch.compiler.is_exporting():
        return f"gpsparse does not support torch.export. {_SERVE}"
    if torch.jit.is_tracing():
        return f"gpsparse does not support torch.jit.trace. {_SERVE}"
    if torch._C._are_functorch_transforms_active():
        return f"gpsparse does not support torch.func transforms. {_DIFFERENTIATE}"
    if forward_ad._current_level >= 0:
        return f"gpsparse does not support forward-mode differentiation. {_DIFFERENTIATE}"
    return None


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` uncompiled under `torch.compile`, and refuse the other transforms."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> T:
        if reason := refusal():
            raise NotImplementedError(reason)
        # Decorating with `disable` up front would import the compiler along with the package.
        if torch.compiler.is_compiling():
            torch._dynamo.graph_break(f"gpsparse does not compile into one graph. {_SERVE}")
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return run


def lazy(build: Callable[[Any], T]) -> cached_property[T]:
    """A `cached_property` that is built with autograd on.

    Otherwise a first read under `no_grad` would cache a value without its graph to λ.
    """
    return cached_property(torch.enable_grad()(build))


def is_watched(*tensors: Tensor) -> bool:
    """Whether anything but reverse-mode autograd follows the operations on these tensors.

    A tracer, transform or subclass sees nothing of compiled code or of a remembered result, and
    would take their values for constants.
    """
    return bool(
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
    ) or not all(map(_is_plain, tensors))


def _is_plain(tensor: Tensor) -> bool:
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and torch._C._has_storage(tensor)
        and (forward_ad._current_level < 0 or forward_ad.unpack_dual(tensor).tangent is None)
    )


def can_read(*tensors: Tensor) -> bool:
    """Whether compiled code may take the place of torch operations on these tensors."""
    return not (is_watched(*tensors) or numba.config.DISABLE_JIT) and all(
        tensor.is_cpu and tensor.dtype == torch.float64 for tensor in tensors
    )


def in_threads(task: Callable[[slice], None], count: int, cost: float, multiple: int = 1) -> None:
    """Run `task` on slices of `count` items, where each item takes `cost` multiply-adds.

    At most `torch.get_num_threads()` threads work, this one included, and none outlives the call,
    so a fork inherits nothing. Slices start at multiples of `multiple`, for any thread count.
    """
    total = count * cost
    if total < 2 * _THREAD_COST:
        return task(slice(count))
    threads = min(torch.get_num_threads(), int(total / _THREAD_COST))
    size = min(_MOST_TASK_COST / cost, count if threads == 1 else count / (4 * threads))
    size = (int(size) // multiple + 1) * multiple
    starts = iter(range(0, count, size))

    def work() -> None:
        try:
            for start in starts:
                task(slice(start, start + size))
        finally:
            list(starts)  # Use up the remaining slices, so that an error stops every thread.

    with contextlib.ExitStack() as others:
        # If the system has no more threads to give, those that did start do all the work.
        with contextlib.suppress(RuntimeError):
            for _ in range(min(threads, -(-count // size)) - 1):
                others.callback(start_thread(work))
        work()


def start_thread(task: Callable[[], T]) -> Callable[[], T]:
    """Start `task` in a new thread. The function returned waits for its result, or its error.

    A `ThreadPoolExecutor` would refuse the task once the program's main thread has ended.
    """
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(task())
        except BaseException as error:
            outcome.set_exception(error)

    def finish() -> T:
        thread.join()
        return outcome.result()

    thread = threading.Thread(target=run)
    thread.start()
    return finish


def backward_pass_needs(node: Any) -> bool:
    """Whether the running backward pass will use this node of the graph.

    `ctx.needs_input_grad` only says that some pass might. If torch has no way to ask, the answer
    is yes, which costs time and changes no result.
    """
    will_execute = getattr(torch._C, "_will_engine_execute_node", None)
    return will_execute is None or will_execute(node)


def exp(x: Tensor) -> Tensor:
    """e^x, as accurate as the rounding of x allows."""
    return torch.exp2(x * math.log2(math.e))


def log(x: Tensor) -> Tensor:
    """The natural logarithm."""
    return torch.xlogy(1, x)


def logaddexp(finite: Tensor, other: Tensor) -> Tensor:
    """log(e^finite + e^other)."""
    return finite + torch.nn.functional.softplus(other - finite, threshold=40)
