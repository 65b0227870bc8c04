"""One call of the simulator, in whichever process or thread it runs."""

import contextlib
import contextvars
import ctypes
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
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from gpsparse.emulation.one_point import OnePointWatch
from gpsparse.emulation.tables import as_numbers
from gpsparse.grids.layout import Floats

Simulator = Callable[[Any], Any]

_IMPORTING_PROCESS = os.getpid()
# How a program reports SIGHUP, SIGINT, SIGKILL or SIGTERM, directly or through a shell.
_KILLED = {code for signal in (1, 2, 9, 15) for code in (-signal, 128 + signal)}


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
