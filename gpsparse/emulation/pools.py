"""The places where calls run, behind one interface: this thread, or a user's executor."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any

from gpsparse.emulation.calls import Call, Result, Simulator, simulate


class Pool(ABC):
    """Starts calls. Only as many are given to it as can start, so none waits in a queue."""

    #: Whether calls go on while this thread does something else.
    parallel = True
    #: Whether the death of a worker can harm only that worker's own call.
    isolated = False

    @abstractmethod
    def capacity(self) -> float:
        """How many calls may be under way."""

    @abstractmethod
    def submit(self, call: Call) -> Future[Result]: ...

    def is_death(self, error: BaseException) -> bool:
        """Whether a future's exception says that a worker died."""
        return isinstance(error, BrokenExecutor)

    def revive(self) -> bool:
        """Recover from a `BrokenExecutor`, if that can be done."""
        return False

    def recall(self, futures: Iterable[Future[Result]]) -> None:
        """Cancel the calls that have not begun."""
        for future in futures:
            future.cancel()

    def tend(self) -> None:  # noqa: B027
        """Called several times a second."""

    def close(self) -> None:  # noqa: B027
        """End any processes that this pool started."""


class ThisThread(Pool):
    """`submit` returns when the call is over."""

    parallel, isolated = False, True

    def __init__(self, f: Simulator) -> None:
        self._f = f

    def capacity(self) -> float:
        return 1

    def submit(self, call: Call) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            future.set_result(simulate(self._f, call))
        except Exception as failure:
            future.set_exception(failure)
        return future


class Borrowed(Pool):
    """Any executor. Their interface tells neither size nor settings, hence the private attributes.

    An executor that lacks them is given a whole round at once, and is not revived.
    """

    def __init__(self, f: Simulator, executor: Executor) -> None:
        self._f, self._given, self._executor = f, executor, executor

    def capacity(self) -> float:
        return getattr(self._executor, "_max_workers", None) or math.inf

    def submit(self, call: Call) -> Future[Result]:
        return self._executor.submit(simulate, self._f, call)

    def revive(self) -> bool:
        """One death breaks a `ProcessPoolExecutor` for good, so another like it takes over."""
        if type(self._given) is not ProcessPoolExecutor:
            return False
        self.close()
        names = ("max_workers", "mp_context", "initializer", "initargs", "max_tasks_per_child")
        self._executor = ProcessPoolExecutor(**{n: getattr(self._given, f"_{n}") for n in names})
        return True

    def close(self) -> None:
        if self._executor is not self._given:
            self._executor.shutdown(wait=False)


class DaskCluster(Borrowed):
    """Dask's executor, whose futures never say that they are running.

    Cancelling one always succeeds, and throws its result away. A result also stays on its worker
    until it is fetched, and is computed again if the next task kills that worker. With no more
    calls than threads, every call is running, and no result waits beside another task.
    """

    def __init__(self, f: Simulator, executor: Executor) -> None:
        super().__init__(f, executor)
        self._client: Any = vars(executor)["_client"]

    def _threads(self) -> int:
        return sum(self._client.nthreads().values())

    def capacity(self) -> float:
        # An adaptive cluster grows only while tasks wait.
        adaptive = getattr(self._client.cluster, "_adaptive", None) is not None
        return 2 * self._threads() + 1 if adaptive else max(self._threads(), 1)

    def is_death(self, error: BaseException) -> bool:
        return type(error).__name__ == "KilledWorker"

    def recall(self, futures: Iterable[Future[Result]]) -> None:
        if self._client.status != "running" or not self._threads():
            super().recall(futures)


def borrowed(f: Simulator, executor: Executor) -> Pool:
    is_dask = type(executor).__module__ == "distributed.cfexecutor"
    return DaskCluster(f, executor) if is_dask else Borrowed(f, executor)
