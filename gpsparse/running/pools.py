"""The places where calls run, behind one interface: this thread, or a user's executor."""

import contextlib
import math
import os
import pickle
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import cloudpickle
import loky
import psutil

from gpsparse.running.calls import Call, Failure, Result, Simulator, simulate

_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# In a worker: the simulator.
_loaded: list[Simulator] = []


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


def _load(pickled: bytes, parent: int) -> int:
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    _loaded.append(pickle.loads(pickled))
    return os.getpid()


def _die_with(parent: int) -> None:
    """Nobody would record an orphan's run, and a resumed campaign would make it beside it."""
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            child.kill()
    os._exit(1)


def _run(call: Call) -> Result:
    return simulate(_loaded[0], call)


class _Worker:
    """One fresh interpreter. It neither forks this process nor imports its main script."""

    def __init__(self, pickled: bytes, environment: dict[str, str]) -> None:
        self._executor = loky.ProcessPoolExecutor(1, env=environment)
        self._loading = self._executor.submit(_load, pickled, os.getpid())
        self._timeout: float | None = None
        self._began: float | None = None
        self._overdue = False
        self._outcome: Future[Result] | None = None
        self.alive = True

    @property
    def busy(self) -> bool:
        return self._outcome is not None and not self._outcome.done()

    def submit(self, call: Call) -> Future[Result]:
        running = self._executor.submit(_run, replace(call, timeout=None))
        self._timeout, self._began = call.timeout, None
        outcome = self._outcome = Future()
        outcome.set_running_or_notify_cancel()
        running.add_done_callback(lambda _: self._finish(running, outcome))
        return outcome

    def _finish(self, running: Future[Result], outcome: Future[Result]) -> None:
        error = running.exception()
        if error is None:
            outcome.set_result(running.result())
            return
        if not isinstance(error, Failure):
            self.alive = False
            error = (self._loading.done() and self._loading.exception()) or error
            if self._overdue and self._timeout:
                error = Failure.overdue(self._timeout)
        outcome.set_exception(error)

    def tend(self) -> None:
        """Kill a run that overstays. Starting the interpreter and loading `f` do not count."""
        if self.busy and self._timeout and self._loading.done():
            self._began = self._began or time.monotonic()
            if time.monotonic() > self._began + self._timeout:
                self._overdue = True
                self.close()

    def close(self) -> None:
        """A busy worker is killed, with any programs that it has started."""
        self.alive = False
        if self.busy and self._loading.done() and not self._loading.exception():
            # Its programs are killed first, and `f` must not go on as if they had finished.
            with contextlib.suppress(psutil.NoSuchProcess):
                psutil.Process(self._loading.result()).suspend()
        self._executor.shutdown(kill_workers=self.busy)


class Workers(Pool):
    """Up to `count` processes, started as they are needed and replaced as they die."""

    isolated = True

    def __init__(self, f: Simulator, count: int) -> None:
        try:
            self._pickled = cloudpickle.dumps(f)
        except Exception as error:
            raise pickle.PicklingError(
                f"`workers` needs an `f` that can be pickled; got {type(error).__name__}: {error}. "
                "Open files, locks and connections inside `f`, or pass a ThreadPoolExecutor as "
                "`executor`."
            ) from error
        self._count, self._workers = count, list[_Worker]()
        share = str(max(loky.cpu_count() // count, 1))
        limited = any(name in os.environ for name in _THREAD_LIMITS)
        self._environment = {} if limited else dict.fromkeys(_THREAD_LIMITS, share)
        # loky would silently replace a process that has grown, by one that has not loaded `f`.
        self._environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e18"

    def capacity(self) -> float:
        return self._count

    def submit(self, call: Call) -> Future[Result]:
        for worker in [worker for worker in self._workers if not worker.busy]:
            with contextlib.suppress(BrokenExecutor):
                if worker.alive:
                    return worker.submit(call)
            worker.close()
            self._workers.remove(worker)
        self._workers.append(_Worker(self._pickled, self._environment))
        return self._workers[-1].submit(call)

    def revive(self) -> bool:
        return True

    def tend(self) -> None:
        for worker in self._workers:
            worker.tend()

    def close(self) -> None:
        while self._workers:
            self._workers.pop().close()
