"""Noticing that a simulator was written for one point (d,), when it is given a batch (1, d).

Most such functions raise, or return the wrong shape. Those that reduce their argument to a scalar
do not: `p[1:]` is then empty and `len(p)` is 1. A second call with the other shape would settle it,
but costs a run, so the first calls are watched instead.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

# Operations that give another answer on (1, d) than on (d,).
_SIGNS = {
    Tensor.__len__: "took len(x), which is 1",
    Tensor.size: "took the size of x, which starts with 1",
    Tensor.shape.__get__: "took x.shape, which starts with 1",  # type: ignore[attr-defined]
    Tensor.__array__: "turned x into an array",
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

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if args and isinstance(args[0], Tensor) and args[0].shape == self._shape:
            name = getattr(func, "__name__", "")
            if name == "__getitem__" and isinstance(args[1], slice):
                self._sliced |= not len(result)
                if args[1] != slice(None):
                    self._sign = "sliced the batch, and not the point"
            elif name in _UNPACKING:
                self._unpacked = True
            elif name in _ALONG_AN_AXIS and _is_along_rows(*args[1:], *(kwargs or {}).values()):
                self._sign = f"took the {name} along the batch, and not along the point"
            else:
                self._sign = self._sign or _SIGNS.get(func)
        return result

    def sign(self, returned_a_scalar: bool) -> str | None:
        """What the function did that suggests that it expects (d,)."""
        if self._shape[0] == 1 < self._shape[1]:
            if self._sliced and (returned_a_scalar or not self._unpacked):
                return "took a slice of x that was empty"
            if returned_a_scalar and not self._unpacked:
                return self._sign
        return None


def _is_along_rows(*arguments: Any) -> bool:
    return any(value in (0, (0,), [0]) for value in arguments if type(value) in (int, tuple, list))
