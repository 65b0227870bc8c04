"""One call of the simulator, in whichever process or thread it runs, and the ways it can end.

It returns a `Result`, fails with a `Failure`, or is overtaken by a signal, which `Interrupts` holds
back until the campaign can stop without losing a run.
"""

import contextlib
import contextvars
import ctypes
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from gpsparse._checks import as_float64
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.labels import by_label, labels_of

Simulator = Callable[[Any], Any]

_IMPORTING_PROCESS = os.getpid()
# How a program reports SIGHUP, SIGINT, SIGKILL or SIGTERM, directly or through a shell.
_KILLED = {code for number in (1, 2, 9, 15) for code in (-number, 128 + number)}
# How many characters from the end of a failed program's output are kept.
_OUTPUT_KEPT = 2000

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
# The program's own handlers, by signal, while `Interrupts` stands in for them.
_displaced: dict[int, Any] = {}
# Signals this many seconds apart are one: launchers pass on a signal that their child also got.
_ECHO = 0.1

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
            ended its process, and may deserve another try. An "unstarted" one lost its worker
            before it began. The other two kinds stop the campaign.
        reason: One line, for the checkpoint.
    """

    def __init__(
        self,
        kind: Literal["failed", "died", "unstarted", "interrupted", "invalid"],
        reason: str,
        trace: str = "",
        original: "BaseException | _PackedError | None" = None,
    ) -> None:
        super().__init__(reason)
        self.kind, self.reason, self._trace, self._original = kind, reason, trace, original

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        output = _program_output(error)
        note = f"The program's output ended with:\n{output}"
        if output and note not in getattr(error, "__notes__", []):
            error.add_note(note)
        trace = traceback.TracebackException.from_exception(error)
        lines = [f"{type(error).__name__}: {trace}", *filter(str.strip, output.splitlines())]
        told = " | ".join(lines), "".join(trace.format()), error
        if isinstance(error, KeyboardInterrupt):
            return cls("interrupted", *told)
        killed = isinstance(error, subprocess.CalledProcessError) and error.returncode in _KILLED
        return cls("died" if killed or not isinstance(error, Exception) else "failed", *told)

    @classmethod
    def overdue(cls, timeout: float) -> "Failure":
        return cls.of(TimeoutError(f"the run took longer than timeout={timeout:g} s"))

    def error(self) -> BaseException:
        """The simulator's own exception, or a copy of it from the worker."""
        if isinstance(self._original, _PackedError):
            self._original = self._original.unpack()
            self._original.add_note(f"In the worker:\n{self._trace}")
        return RuntimeError(self.reason) if self._original is None else self._original

    def __reduce__(self) -> tuple[Any, ...]:
        original = self._original
        packed = _PackedError(original) if isinstance(original, BaseException) else original
        return Failure, (self.kind, self.reason, self._trace, packed)


def _program_output(error: BaseException | None) -> str:
    """The end of the captured stderr, or else stdout, of a program that caused this error."""
    seen = set()
    while error is not None and id(error) not in seen:
        if isinstance(error, subprocess.CalledProcessError | subprocess.TimeoutExpired):
            output = (error.stderr or error.output or "")[-_OUTPUT_KEPT:]
            text = output.decode(errors="replace") if isinstance(output, bytes) else output
            return text.strip()
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return ""


class _PackedError:
    """An exception on its way to another process, where it keeps its class.

    Pickle fails on a class that the script defines, on one whose constructor takes other arguments
    than it passes on, and on an attribute such as an open file. So the parts travel separately too.
    """

    def __init__(self, error: BaseException) -> None:
        self._whole, self._arguments = _pickled(error), _pickled(error.args)
        self._attributes = {name: _pickled(value) for name, value in vars(error).items()}
        self._classes = [_class_name(cls) for cls in type(error).__mro__]
        self._text = str(traceback.TracebackException.from_exception(error))

    def unpack(self) -> BaseException:
        with contextlib.suppress(Exception):
            if str(error := pickle.loads(self._whole)) == self._text:
                return error
        classes = [BaseException]
        for cls in classes:
            classes += cls.__subclasses__()
        by_name = {_class_name(cls): cls for cls in classes}
        arguments = (self._text,)
        with contextlib.suppress(Exception):
            arguments = pickle.loads(self._arguments)
        # If this process lacks the class, its nearest base has to do.
        for cls in (by_name[name] for name in self._classes if name in by_name):
            with contextlib.suppress(Exception):
                error = cls.__new__(cls, *arguments)
                error.args = arguments
                break
        for name, value in self._attributes.items():
            with contextlib.suppress(Exception):
                vars(error)[name] = pickle.loads(value)
        return error


def _pickled(value: Any) -> bytes:
    with contextlib.suppress(Exception):
        return pickle.dumps(value)
    return b""


def _class_name(cls: type) -> tuple[str, str]:
    # multiprocessing imports the script under this other name.
    return cls.__module__.replace("__mp_main__", "__main__"), cls.__name__


@dataclass(frozen=True)
class Table:
    """Values (..., m) with a label for each column, in a form that any process can unpickle."""

    columns: list[Any]
    values: Floats

    def __getitem__(self, label: Any) -> Floats:
        return self.values[..., self.columns.index(label)]

    def __array__(self, *_: Any, **__: Any) -> Floats:
        return self.values


class Result(NamedTuple):
    """What `f` returned, how long it took, and any sign that it was written for one point."""

    y: Floats | Table
    seconds: float
    sign: str | None


@dataclass(frozen=True)
class Call:
    """What a worker needs for one call of the simulator.

    Attributes:
        x: The points, (n, d). A tensor sent to a process would hold a file descriptor open.
        one_point: Whether `f` takes one NumPy point, and not a tensor of them.
        watched: Whether to look for signs that `f` was written for one point, though given a batch.
        ticket: Makes calls differ, or Dask would answer a second try from its cache.
    """

    x: Floats
    one_point: bool
    watched: bool
    timeout: float | None
    ticket: str = field(default_factory=lambda: uuid.uuid4().hex)


def simulate(f: Simulator, call: Call) -> Result:
    """Make a call. Raises nothing but a `Failure`. One of no points only shows that `f` arrived."""
    if not len(call.x):
        return Result(np.empty(0), 0, None)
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
        # The labels of a Series belong to its rows, unless there is only one point.
        by_rows = hasattr(returned, "iloc") and returned.ndim == 1 and len(returned) == len(x)
        labels = None if by_rows else labels_of(returned)
        if labels and isinstance(returned, Mapping | list):
            returned = by_label(returned, labels, "f(x)")
        y = as_numbers(returned, "f(x)")
    except Exception as error:
        return Failure("invalid", str(error), original=error)
    return Result(
        Table(labels, y) if labels else y, time.monotonic() - start, watch.sign(y.ndim == 0)
    )


def _in_time(f: Simulator, call: Call, timeout: float) -> Result | Failure:
    """Make a call in a thread, and abandon it if it is late.

    The clock runs here, and not in the campaign, so that time in a queue does not count.
    """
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
    """Notices that a simulator was written for one point (d,), when it is given a batch (1, d).

    Most such functions raise, or return the wrong shape. Those that reduce their argument to a
    scalar do not: `p[1:]` is then empty and `len(p)` is 1. A second call with the other shape would
    settle it, but costs a run. So this records what the first calls do to tensors of that shape.
    """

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


class Terminated(BaseException):
    """Stands for a signal that would have ended the process at once."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    def end_process(self) -> None:
        """Print any notes, if there is still somewhere to print, and let the signal act."""
        with contextlib.suppress(OSError):
            print(*getattr(self, "__notes__", []), file=sys.stderr, flush=True)
        signal.raise_signal(self.number)


def _restore() -> None:
    while _displaced:
        signal.signal(*_displaced.popitem())


if hasattr(os, "register_at_fork"):
    # A pool's workers must still die when their pool tells them to.
    os.register_at_fork(after_in_child=_restore)


class Interrupts:
    """Calls the program's signal handlers, and keeps the exceptions that they raise for later.

    Raised at an arbitrary line, one could fall between a run's end and its record. The third is
    raised at once, in case the caller is stuck. Outside the main thread, this does nothing.

    Args:
        hold_fatal: Whether to hold back, as `Terminated`, signals that would kill the process.
            That is of use only if runs go on elsewhere.

    Attributes:
        caught: The latest interrupt, which is for the caller to raise.
        count: How many there have been, without repeats that nobody meant.
    """

    def __init__(self, hold_fatal: bool) -> None:
        self.caught: BaseException | None = None
        self._hold_fatal, self._passing, self.count = hold_fatal, False, 0
        self._handlers: dict[int, Any] = {}
        self._latest = -math.inf

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread() and not _displaced:
            for number in _SIGNALS:
                handler = signal.getsignal(number)
                if callable(handler) or (handler == signal.SIG_DFL and self._hold_fatal):
                    self._handlers[number] = _displaced[number] = handler
                    signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if self._handlers:
            _restore()
        if self.caught is not None and error is None:
            raise self.caught

    @contextlib.contextmanager
    def passing(self) -> Iterator[None]:
        """Let interrupts through, to a run in this thread. They are noted, as it may hide them."""
        self._passing = True
        try:
            yield
        finally:
            self._passing = False

    def _handle(self, number: int, frame: FrameType | None) -> None:
        try:
            if not callable(self._handlers[number]):
                raise Terminated(number)
            self._handlers[number](number, frame)
        except BaseException as interrupt:
            # A terminal that closes sends SIGHUP twice, and nobody is there to be impatient.
            hang_up = self.count > 0 and number == getattr(signal, "SIGHUP", None)
            self.count += not (hang_up or time.monotonic() < self._latest + _ECHO)
            self.caught, self._latest = interrupt, time.monotonic()
            if self.count > 2 or self._passing:
                raise
