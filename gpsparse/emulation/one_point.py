"""Noticing that a simulator was written for one point (d,), when it is given a batch (1, d).

Most such functions raise, or return the wrong shape. Those that reduce their argument to a scalar
do not: `p[1:]` is then empty and `len(p)` is 1. A second call with the other shape would settle it,
but costs a run, so the first calls are watched instead.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Operations that give another answer on (1, d) than on (d,).
_SIGNS = {
    Tensor.__len__: "took len(x), which is 1",
    Tensor.size: "took the size of x, which starts with 1",
    Tensor.shape.__get__: "took x.shape, which starts with 1",  # type: ignore[attr-defined]
    Tensor.__array__: "turned x into an array",
    Tensor.numpy: "turned x into an array",
}
_ALONG_AN_AXIS = {"cumsum", "cumprod", "flip", "diff", "roll", "sort"}
# Operations that show that the batch axis is expected.
_UNPACKING = {"__getitem__", "squeeze", "flatten", "ravel", "reshape", "view", "unbind", "tolist"}


class OnePointWatch(TorchFunctionMode):
    """Sees what is done to tensors of this shape, in this thread, and changes nothing."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self._shape, self._unpacked, self._sliced = shape, False, False
        self._sign: str | None = None
        self._row: Tensor | None = None
        self._mixed = False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        whole = [isinstance(arg, Tensor) and arg.shape == self._shape for arg in args]
        self._mixed |= any(whole) and any(arg is self._row for arg in args if arg is not None)
        if whole and whole[0]:
            name, rest = getattr(func, "__name__", ""), (*args[1:], *(kwargs or {}).values())
            self._see(name, rest, result, _SIGNS.get(func))
            if name == "__getitem__" and type(rest[0]) is int:
                self._row = result
            if func is Tensor.numpy:
                result = result.view(_WatchedArray)
                result.see = self._see
        return result

    def _see(self, name: str, arguments: Any, result: Any, sign: str | None = None) -> None:
        if name == "__getitem__" and isinstance(arguments[0], slice):
            self._sliced |= not len(result)
            if arguments[0] != slice(None):
                self._sign = "sliced the batch, and not the point"
        elif name in _UNPACKING:
            self._unpacked = True
        elif name in _ALONG_AN_AXIS and _is_along_rows(*arguments):
            self._sign = f"took the {name} along the batch, and not along the point"
        else:
            self._sign = self._sign or sign

    def sign(self, returned_a_scalar: bool) -> str | None:
        """What the function did that suggests that it expects (d,)."""
        if self._shape[0] == 1 < self._shape[1]:
            if self._sliced and (returned_a_scalar or not self._unpacked):
                return "took a slice of x that was empty"
            if returned_a_scalar and self._mixed:
                return "combined x with x[i], which is the whole point"
            if returned_a_scalar and not self._unpacked:
                return self._sign
        return None


class _WatchedArray(np.ndarray):
    """What `x.numpy()` gives on a watched call. It tells `see` how it is taken apart."""

    see: Callable[..., None] | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __getitem__(self, index: Any) -> Any:
        result = self.view(np.ndarray)[index]
        if self.see:
            self.see("__getitem__", [index], result)
        return result

    def __getattribute__(self, name: str) -> Any:
        if name in _UNPACKING - {"view", "__getitem__"} | {"T"} and self.see:
            self.see("squeeze", [], None)
        return super().__getattribute__(name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.view(np.ndarray).__reduce_ex__(protocol)


def _is_along_rows(*arguments: Any) -> bool:
    return any(value in (0, (0,), [0]) for value in arguments if type(value) in (int, tuple, list))
