"""Holding back an interrupt until the runs that have finished are recorded."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
# The handlers that are set aside, by signal.
_displaced: dict[int, Any] = {}


class Terminated(BaseException):
    """Stands for a signal that would have ended the process at once."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def _restore() -> None:
    while _displaced:
        signal.signal(*_displaced.popitem())


if hasattr(os, "register_at_fork"):
    # A pool's workers must still die when their pool tells them to.
    os.register_at_fork(after_in_child=_restore)


class Interrupts:
    """Calls the program's signal handlers, and keeps what they raise.

    An exception at an arbitrary line could fall between a run's end and its record. Only a third
    one gets through, in case the caller is stuck. No signal comes outside the main thread.

    Args:
        hold_fatal: Whether to hold back signals that have no handler too. That is of use only if
            runs go on elsewhere.

    Attributes:
        caught: The latest interrupt, which is for the caller to raise.
        count: How many there have been.
    """

    def __init__(self, hold_fatal: bool) -> None:
        self.caught: BaseException | None = None
        self._hold_fatal, self._passing, self.count = hold_fatal, False, 0
        self._handlers: dict[int, Any] = {}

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

    @contextmanager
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
            self.caught, self.count = interrupt, self.count + 1
            if self.count > 2 or self._passing:
                raise
