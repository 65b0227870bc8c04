"""How the loops are compiled, cached and spread over threads."""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import torch
from numba.extending import register_jitable
from torch import Tensor
from torch.autograd import forward_ad

# No fast-math: sums keep the order in which they are written.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Starting a thread costs about as much as this many multiply-adds.
_THREAD_COST = 3e6
# About 20 ms of work: an interrupt is seen soon, and no thread waits long for a delayed one.
_MOST_TASK_COST = 3e8


def _source_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources + repr(numba.config.BOUNDSCHECK).encode()).hexdigest()[:12]


#: Identifies this version of the loops, and so the layout of the tables that they read.
DIGEST = _source_digest()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, to code that releases the GIL and is cached on disk."""
    # Numba names a cache after its function, and would miss a change in a helper's file.
    function.__qualname__ += f"_{DIGEST}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither this folder nor the user's cache can be written.
        return numba.njit(nogil=True, **_OPTIONS)(function)


#: For what kernels call. A helper cannot allocate, and so counts no references to its arrays.
helper: Callable[[Callable[..., Any]], Callable[..., Any]] = register_jitable(
    _nrt=False, error_model="numpy"
)


def is_watched(*tensors: Tensor) -> bool:
    """Whether anything but reverse-mode autograd follows the operations on these tensors.

    A tracer, transform or subclass sees nothing of compiled code or of a remembered result, and
    would take their values for constants.
    """
    return bool(
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()  # noqa: SLF001
    ) or not all(map(_is_plain, tensors))


def _is_plain(tensor: Tensor) -> bool:
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and torch._C._has_storage(tensor)  # noqa: SLF001
        and forward_ad.unpack_dual(tensor).tangent is None
    )


def can_read(*tensors: Tensor) -> bool:
    """Whether compiled code may take the place of torch operations on these tensors."""
    return not (is_watched(*tensors) or numba.config.DISABLE_JIT) and all(
        tensor.is_cpu and tensor.dtype == torch.float64 for tensor in tensors
    )


def in_threads(task: Callable[[slice], None], count: int, cost: float, multiple: int = 1) -> None:
    """Run `task` on slices of `count` items that cost this many multiply-adds each.

    At most `torch.get_num_threads()` threads work, this one included, and none outlives the call,
    so a fork inherits nothing. Slices start at multiples of `multiple`, whatever the threads.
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
            list(starts)  # After an error, the others stop too.

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(work) for _ in range(min(threads, -(-count // size)) - 1)]
        work()
        for other in others:
            other.result()
