"""One call of the simulator, in whichever process or thread it runs.

Noticing that a simulator was written for one point (d,), when it is given a batch (1, d).

Most such functions raise, or return the wrong shape. Those that reduce their argument to a scalar
do not: `p[1:]` is then empty and `len(p)` is 1. A second call with the other shape would settle it,
but costs a run, so the first calls are watched instead.
"""

import contextlib
import contextvars
import ctypes
import math
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from gpsparse._checks import as_float64
from gpsparse.inputs.distributions import Floats

Simulator = Callable[[Any], Any]

_IMPORTING_PROCESS = os.getpid()
# How a program reports SIGHUP, SIGINT, SIGKILL or SIGTERM, directly or through a shell.
_KILLED = {code for signal in (1, 2, 9, 15) for code in (-signal, 128 + signal)}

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


@dataclass(frozen=True)
class Run:
    """A finished run: its outputs, or else what went wrong."""

    x: list[float]
    y: list[float] | None = None
    error: str = ""

    @classmethod
    def of(cls, x: list[float], y: list[float]) -> Self:
        """A run with any output that is not finite has failed."""
        return cls(x, y) if all(map(math.isfinite, y)) else cls(x, None, "returned NaN or infinity")


class Failure(Exception):
    """What `f` raised, in a form that always unpickles. Any other exception is the executor's.

    It is raised rather than returned so that an executor's own retries still see it.

    Args:
        kind: A "failed" run is the point's fault. One that "died" was ended from outside, or
            ended its process, and may deserve another try. The other two stop the campaign.
        reason: One line, for the checkpoint.
    """

    def __init__(
        self,
        kind: Literal["failed", "died", "interrupted", "invalid"],
        reason: str,
        trace: str = "",
        original: BaseException | bytes = b"",
    ) -> None:
        super().__init__(reason)
        self.kind, self.reason, self._trace, self._original = kind, reason, trace, original

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        trace = traceback.TracebackException.from_exception(error)
        told = f"{type(error).__name__}: {trace}", "".join(trace.format()), error
        if isinstance(error, KeyboardInterrupt):
            return cls("interrupted", *told)
        killed = isinstance(error, subprocess.CalledProcessError) and error.returncode in _KILLED
        return cls("died" if killed or not isinstance(error, Exception) else "failed", *told)

    @classmethod
    def overdue(cls, timeout: float) -> "Failure":
        return cls.of(TimeoutError(f"the run took longer than timeout={timeout:g} s"))

    def error(self) -> BaseException:
        """The simulator's own exception or, if that did not survive the journey, one like it."""
        if isinstance(self._original, BaseException):
            return self._original
        try:
            error = pickle.loads(self._original)
        except Exception:
            error = RuntimeError(self.reason)
        error.add_note(f"In the worker:\n{self._trace}")
        return error

    def __reduce__(self) -> tuple[Any, ...]:
        original = self._original
        try:
            original = original if isinstance(original, bytes) else pickle.dumps(original)
        except Exception:
            original = b""
        return Failure, (self.kind, self.reason, self._trace, original)


class Result(NamedTuple):
    """What `f` returned, how long it took, and any sign that it was written for one point."""

    y: Floats
    seconds: float
    sign: str | None


@dataclass(frozen=True)
class Call:
    """Points (n, d), as an array: tensors would each hold a file descriptor open on their way.

    Attributes:
        one_point: Whether `f` takes one NumPy point, and not a tensor of them.
        watched: Whether to look for signs that it should.
        ticket: Makes calls differ, or Dask would answer a second try from its cache.
    """

    x: Floats
    one_point: bool
    watched: bool
    timeout: float | None
    ticket: str = field(default_factory=lambda: uuid.uuid4().hex)


def simulate(f: Simulator, call: Call) -> Result:
    """Make a call. Raises nothing but a `Failure`."""
    if os.getpid() != _IMPORTING_PROCESS:
        # A forked process lacks its parent's OpenMP threads, and would wait for them for ever.
        torch.set_num_threads(1)
    home = _directory()
    outcome = _attempt(f, call) if call.timeout is None else _in_time(f, call, call.timeout)
    if home and (isinstance(outcome, Failure) or not np.isfinite(outcome.y).all()):
        # A wrapper that fails inside a case's directory would take the next runs with it.
        with contextlib.suppress(OSError):
            os.chdir(home)
    if isinstance(outcome, Failure):
        raise outcome
    return outcome


def _directory() -> str | None:
    """The working directory, unless other threads' runs may share it, or it has been deleted."""
    with contextlib.suppress(OSError):
        if threading.current_thread() is threading.main_thread():
            return os.getcwd()
    return None


def _attempt(f: Simulator, call: Call) -> Result | Failure:
    x, start = call.x.copy(), time.monotonic()
    argument = x[0] if call.one_point else torch.from_numpy(x)
    watch, handled = OnePointWatch(x.shape), sys.exception()
    try:
        with watch if call.watched else contextlib.nullcontext():
            returned = f(argument)
        if returned is None:
            raise ValueError("`f` returned None")
    except BaseException as error:
        hidden = error.__context__
        disguised = isinstance(hidden, KeyboardInterrupt) and hidden is not handled
        return Failure.of(KeyboardInterrupt() if disguised else error)
    try:
        y = as_numbers(returned, "f(x)")
    except Exception as error:
        return Failure("invalid", str(error), original=error)
    return Result(y, time.monotonic() - start, watch.sign(y.ndim == 0))


def _in_time(f: Simulator, call: Call, timeout: float) -> Result | Failure:
    """Only the worker knows when a run began, so it keeps time, and leaves a late run behind."""
    outcome: Future[Result | Failure] = Future()
    run = contextvars.copy_context().run
    thread = threading.Thread(
        target=lambda: outcome.set_result(run(_attempt, f, call)), daemon=True
    )
    thread.start()
    try:
        return outcome.result() if wait([outcome], timeout).done else Failure.overdue(timeout)
    except KeyboardInterrupt as interrupt:
        return Failure.of(interrupt)
    finally:
        if not outcome.done() and thread.ident is not None:
            # This ends the thread at its next line of Python.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit)
            )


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


def as_numbers(values: Any, name: str) -> Floats:
    """An array of float64, with NaN for what is absent: masked entries, `None` and pandas's NA."""
    return as_float64(_with_nan(values), name).numpy(force=True)


def _with_nan(values: Any) -> Any:
    """`None` and a bare NA, which are mistakes elsewhere, mark a failed run."""
    if isinstance(values, np.ndarray) and values.dtype == object:
        values = values.tolist()
    if isinstance(values, list | tuple):
        return [_with_nan(item) for item in values]
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.promote_types(values.dtype, torch.float64)).numpy()
    return math.nan if values is None or type(values).__name__ == "NAType" else values


def has_width(y: Floats, outputs: int | None) -> bool:
    """Whether values (n, k) go with runs of so many outputs. Failed runs may have any number."""
    return y.shape[1] > 0 and (outputs in (None, y.shape[1]) or not np.isfinite(y).all(1).any())
