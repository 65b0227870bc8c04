"""Conversion and validation of what users pass in.

The `as_` functions convert arrays, and `per_axis` and its relatives convert options. The `require_`
functions only check. Every error says what was needed, what arrived and what to do. `renaming`
converts the attribute names of old pickles.
"""

import math
from collections.abc import Callable
from numbers import Number
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._callers import warn_caller

# The largest dense matrix that is ever formed: 2 GiB in float64, or 16,384 squared.
MAX_DENSE_ENTRIES = 2**28
# Autograd keeps about this many copies of a dense kernel matrix and its factor.
AUTOGRAD_COPIES = 8


def as_float64(value: Any, name: str) -> Tensor:
    """Convert a tensor, array, table, list or number to float64.

    A tensor keeps its graph and device. Masked entries and pandas' missing values become NaN.
    """
    try:
        if not isinstance(value, Tensor):
            if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
                value = torch.stack(list(value))
            else:
                value = torch.from_numpy(_as_numbers(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"`{name}` needs a rectangular array of real numbers; got a {type(value).__name__} "
            f"that is not one ({error}). Pass numbers alone, in rows of one length: from a table, "
            "select the numeric columns, or convert text with `.astype(float)`."
        ) from error
    if value.is_complex():
        raise ValueError(
            f"`{name}` needs real numbers; got {value.dtype}. Split it into real and imaginary "
            "parts."
        )
    return value.to(torch.float64)


def _as_numbers(value: Any) -> NDArray[Any]:
    """A new array of float64, or of complex128 if need be."""
    if isinstance(value, list | tuple) and not all(
        issubclass(t, Number) for t in {*map(type, value)}
    ):
        # NumPy drops the masks of a list's items.
        return np.array([_as_numbers(item) for item in value])
    absent = np.ma.getmask(value) if np.ma.isMaskedArray(value) else False
    array = np.asarray(value)
    if array.dtype == object:
        absent = absent | (np.asarray(value.isna()) if hasattr(value, "isna") else False)
        return np.vectorize(_as_number, otypes=[np.float64])(np.where(absent, np.nan, array))
    if array.dtype.kind not in "biufc":
        raise TypeError(f"it holds {array.dtype}")
    return np.where(absent, np.nan, array.astype(complex if array.dtype.kind == "c" else float))


def _as_number(item: Any) -> float:
    if item is None or isinstance(item, str | bytes):
        raise TypeError(f"it holds {item!r}")
    return np.nan if item is np.ma.masked else float(item)


def as_points(x: Any, dim: int) -> Tensor:
    """Points (..., M, dim) in float64. A vector is one point or, if dim is 1, a list of points."""
    x = as_float64(x, "x")
    if x.ndim == 1 and (dim == 1 or len(x) in (0, dim)):
        x = x.view(-1, dim)
    require_points(x, dim)
    return x


def as_targets(targets: Tensor, size: int) -> Tensor:
    """Targets of shape (..., size) or (..., size, 1), as (..., size) in float64."""
    if targets.shape[-2:] == (size, 1) and size > 1:
        targets = targets[..., 0]
    if targets.shape[-1:] != (size,):
        raise ValueError(
            f"The targets need {size} values along their last dimension, one per training input; "
            f"got shape {tuple(targets.shape)}. Evaluate the simulator at `grid.points`. For "
            "several outputs, use SparseGridGP."
        )
    return targets.double()


def per_axis(value: Any, dim: int, name: str, *, finite: bool = True) -> NDArray[np.float64]:
    """Expand a scalar, or one value per axis, to shape (dim,)."""
    values = as_float64(value, name).detach().cpu().squeeze()
    if values.ndim > 1 or (values.ndim == 1 and len(values) != dim):
        raise ValueError(
            f"`{name}` needs one number, or {dim} (one per axis); got shape "
            f"{tuple(values.shape)}. Check it against the number of inputs."
        )
    if finite:
        require_finite(values.reshape(-1), name, "Replace them with numbers.")
    return values.expand(dim).numpy().copy()


def positive_per_axis(
    value: Any, dim: int, name: str, *, allow_zero: bool = False, finite: bool = True
) -> NDArray[np.float64]:
    """Like `per_axis`, for values that must be positive (or zero, if that is allowed)."""
    values = per_axis(value, dim, name, finite=finite)
    valid = values >= 0 if allow_zero else values > 0
    if not valid.all():
        axis = int(np.argmin(valid))
        need = "non-negative" if allow_zero else "positive"
        raise ValueError(
            f"`{name}` needs {need} values; got {values[axis]:g} on axis {axis}. "
            f"Replace it with a {need} number."
        )
    return values


def positive_integer(value: Any, name: str) -> int:
    """Accept 3 or 3.0 (or 1e4), but not 2.5, zero or a string."""
    try:
        valid = not isinstance(value, bool) and value >= 1 and value == int(value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        valid = False
    if not valid:
        raise ValueError(f"`{name}` needs a positive integer; got {value!r}. Pass 1 or more.")
    return int(value)


def smoothness_candidates(nu: Any) -> list[float]:
    """One value of ν, or several to choose from."""
    count = positive_integer(as_float64(nu, "nu").numel(), "len(nu)")
    if hasattr(nu, "iloc") and any(isinstance(label, str) for label in nu.index):
        warn_caller(
            "Here `nu` holds values to choose from, so its labels are ignored. Pass a list; or, "
            "to fix a ν for each input, give it to SparseGridGP."
        )
    return positive_per_axis(nu, count, "nu", finite=False).tolist()


def sum_is_finite(values: Tensor) -> bool:
    """True only if every value is finite. It is much quicker than asking that of each."""
    return math.isfinite(values.detach().sum().item())


def require_finite(values: Tensor, name: str, remedy: str) -> None:
    """Raise an error that locates the first NaN or infinity, if there is one."""
    if sum_is_finite(values):
        return
    bad = (~torch.isfinite(values)).nonzero()
    if len(bad):
        first = bad[0].tolist()
        raise ValueError(
            f"`{name}` needs finite values; got {values[tuple(first)].item()} at index {first} "
            f"({len(bad)} of {values.numel()} values are NaN, masked or infinite). {remedy}"
        )


def require_points(x: Tensor, dim: int) -> None:
    """Refuse points that do not have `dim` coordinates."""
    if x.ndim < 2 or x.shape[-1] != dim:
        raise ValueError(
            f"Points need shape (..., M, {dim}), one column per axis of the grid; got "
            f"{tuple(x.shape)}. Pass one point per row."
        )


def require_dense_fits(entries: int, what: str, remedy: str) -> None:
    """Refuse a dense matrix of more than `MAX_DENSE_ENTRIES` entries, before allocating it."""
    if entries > MAX_DENSE_ENTRIES:
        raise RuntimeError(
            f"{what} needs a dense matrix of {entries:,} entries ({entries / 2**27:.1f} GiB of "
            f"memory); the limit is {MAX_DENSE_ENTRIES:,}. {remedy}"
        )


def renaming(**new_names: str) -> Callable[[Any, dict[str, Any]], None]:
    """A `__setstate__` that gives the attributes of an earlier release's pickle their new names."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        vars(self).update({new_names.get(name, name): value for name, value in state.items()})

    return set_state
