"""The places where calls run, behind one interface: this thread, an executor, or own workers."""

import contextlib
import math
import os
import pickle
import queue
import runpy
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe
from typing import Any

import loky
import psutil
from loky.backend.process import LokyProcess

from gpsparse.running import worker
from gpsparse.running.calls import Call, Failure, Result, Simulator, simulate

_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# Seconds that a cluster may be without workers before that is reported.
_PATIENCE = 5.0
# Seconds that idle workers have to exit by themselves, closing their files, before they are killed.
_GRACE = 3.0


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

    def tend(self) -> Iterable[str | Warning]:
        """Called several times a second. Gives any news for the user."""
        return ()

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
    """A user's executor. Its size and settings can be read only from private attributes.

    An executor that lacks those is given a whole round at once, and is not revived.
    """

    def __init__(self, f: Simulator, executor: Executor) -> None:
        self._f, self._given, self._executor = f, executor, executor

    def capacity(self) -> float:
        return getattr(self._executor, "_max_workers", None) or math.inf

    def submit(self, call: Call) -> Future[Result]:
        return self._executor.submit(_simulate_shielded, self._f, call, os.getpid())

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


def _simulate_shielded(f: Simulator, call: Call, campaign_id: int) -> Result:
    """`simulate`, in an executor's process that then lets the next Ctrl-C pass.

    That holds between calls too, since an idle worker's death would break the whole pool.
    """
    in_own_process = os.getpid() != campaign_id
    in_main_thread = threading.current_thread() is threading.main_thread()
    default = signal.default_int_handler
    if in_own_process and in_main_thread and signal.getsignal(signal.SIGINT) is default:
        signal.signal(signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, default))
    return simulate(f, call)


class DaskCluster(Borrowed):
    """Dask's executor, whose futures never say that they are running.

    Cancelling one always succeeds, and throws its result away. A result also stays on its worker
    until it is fetched, and is computed again if the next task kills that worker. So the cluster
    gets no more calls than it can run at once: then none needs cancelling, and no result waits.
    """

    def __init__(self, f: Simulator, executor: Executor) -> None:
        super().__init__(f, executor)
        self._client: Any = vars(executor)["_client"]
        self._options: dict[str, Any] = vars(executor)["_kwargs"]
        self._checked_at = self._staffed_at = time.monotonic()
        self._reported = False

    def _slots(self) -> int:
        """How many calls can run at once, on the workers and resources that the executor names."""
        allowed = None if self._options.get("allow_other_workers") else self._options.get("workers")
        threads = self._client.nthreads(allowed)
        if needs := self._options.get("resources"):
            workers = self._client.scheduler_info(n_workers=-1)["workers"]
            for address in threads:
                has = workers.get(address, {}).get("resources", {})
                shares = [has.get(name, 0) / amount for name, amount in needs.items() if amount]
                threads[address] = int(min([threads[address], *shares]))
        return sum(threads.values())

    def capacity(self) -> float:
        # An adaptive cluster grows only while tasks wait.
        adaptive = getattr(self._client.cluster, "_adaptive", None) is not None
        return 2 * self._slots() + 1 if adaptive else max(self._slots(), 1)

    def is_death(self, error: BaseException) -> bool:
        return type(error).__name__ == "KilledWorker"

    def recall(self, futures: Iterable[Future[Result]]) -> None:
        if self._client.status != "running" or not self._slots():
            super().recall(futures)

    def tend(self) -> Iterable[str]:
        now, cluster = time.monotonic(), self._client.cluster
        if now < self._checked_at + _PATIENCE / 5 or self._client.status != "running":
            return
        self._checked_at = now
        if self._slots():
            self._staffed_at, self._reported = now, False
            return
        if now > self._staffed_at + _PATIENCE and not self._reported:
            self._reported = True
            yield (
                "The Dask cluster has no workers that can run `f`, so the campaign is waiting. Add "
                "some, or interrupt it: the finished runs are kept."
            )
        # A local cluster drops a worker for good if that is down some seconds after an earlier
        # death, as happens when Dask repeats a deadly task. Scaling to the same size restores it.
        if type(cluster).__name__ == "LocalCluster" and cluster.worker_spec and not cluster.workers:
            cluster.scale(len(cluster.worker_spec))


def borrowed(f: Simulator, executor: Executor) -> Pool:
    is_dask = type(executor).__module__ == "distributed.cfexecutor"
    return DaskCluster(f, executor) if is_dask else Borrowed(f, executor)


class Workers(Pool):
    """Up to `count` processes, started as they are needed and replaced as they die.

    They are watched by process id. An executor would watch a pipe, which stays open for as long as
    any program that a dead worker started.
    """

    isolated = True

    def __init__(self, f: Simulator, count: int) -> None:
        try:
            self._snapshot = worker.Snapshot(f)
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
        self._guard: Connection | None = None
        self._outputs: list[Connection] = []
        self._helpers = contextlib.ExitStack()
        self._doubts: list[str] = []
        self._told: set[str] = set()

    def capacity(self) -> float:
        return self._count

    def submit(self, call: Call) -> Future[Result]:
        last_chance = False
        for idle in [each for each in self._workers if not each.busy]:
            if idle.alive:
                return idle.submit(call)
            last_chance |= not idle.loaded
            idle.close(0)
            self._workers.remove(idle)
        is_first = self._guard is None
        guard = self._guard = self._guard or self._start_helpers()
        process, connection = _start("__serve__", self._outputs, self._environment)
        self._workers.append(
            _Worker(process, connection, (self._snapshot, is_first), last_chance, self._doubts)
        )
        with contextlib.suppress(OSError):
            guard.send(process.pid)
        return self._workers[-1].submit(call)

    def _start_helpers(self) -> Connection:
        """Start the relays of the workers' output, and the guard, whose connection is returned."""
        for number in (1, 2) if os.name == "posix" else ():
            reader, writer = Pipe(duplex=False)
            relay = threading.Thread(target=_relay, args=(reader, number), daemon=True)
            relay.start()
            self._helpers.callback(relay.join, worker.POLL)
            self._outputs.append(self._helpers.enter_context(writer))
        process, connection = _start("__guard__", os.getpid(), {})
        self._helpers.enter_context(connection)
        self._helpers.callback(process.join)
        self._helpers.callback(psutil.Process(process.pid).kill)
        return connection

    def tend(self) -> Iterable[Warning]:
        while self._doubts:
            if (doubt := self._doubts.pop()) not in self._told:
                self._told.add(doubt)
                yield RuntimeWarning(doubt)

    def close(self) -> None:
        deadline = time.monotonic() + _GRACE
        with self._helpers as stack:
            while self._workers:
                stack.callback((leaving := self._workers.pop()).close, deadline)
                leaving.dismiss()


def _start(role: str, argument: Any, environment: dict[str, str]) -> tuple[Any, Connection]:
    """Run worker.py in a fresh interpreter, which neither forks this one nor imports its script."""
    ours, theirs = Pipe()
    with theirs:
        job = worker.__file__, {"arguments": (theirs, argument)}, role
        process = LokyProcess(target=runpy.run_path, args=job, env=environment, daemon=True)
        process.start()
    return process, ours


def _relay(source: Connection, descriptor: int) -> None:
    """Copy the workers' output to this process's, so that a closed terminal fails no `print`."""
    with source:
        while data := os.read(source.fileno(), 2**16):
            with contextlib.suppress(OSError):
                while data:
                    data = data[os.write(descriptor, data) :]


class _Worker:
    """A process, and the thread that hands it calls and waits for their results.

    Args:
        setup: The first message, from which the process loads `f`.
        last_chance: Whether this replaces a worker that died while loading.
        doubts: Receives the process's warnings.
    """

    def __init__(
        self, process: Any, connection: Connection, setup: Any, last_chance: bool, doubts: list[str]
    ) -> None:
        self._process, self._handle = process, psutil.Process(process.pid)
        self._connection, self._doubts = connection, doubts
        self._jobs: queue.SimpleQueue[tuple[Call, Future[Result]] | None] = queue.SimpleQueue()
        self._latest: Future[Result] | None = None
        self.loaded = self._killed = False
        self._thread = threading.Thread(target=self._work, args=(setup, last_chance), daemon=True)
        self._thread.start()

    @property
    def busy(self) -> bool:
        return self._latest is not None and not self._latest.done()

    @property
    def alive(self) -> bool:
        return not self._killed and worker.is_alive(self._handle)

    def submit(self, call: Call) -> Future[Result]:
        """The call can be cancelled until `f` is loaded, and only then does its time begin."""
        future = self._latest = Future()
        self._jobs.put((call, future))
        return future

    def dismiss(self) -> None:
        """Tell an idle worker to exit, and kill any other."""
        if self.busy or not self.loaded:
            self._kill()
        self._jobs.put(None)

    def close(self, deadline: float) -> None:
        """Wait for the worker to exit until this time, and then kill it and its programs."""
        self._jobs.put(None)
        try:
            while self.alive and time.monotonic() < deadline:
                time.sleep(worker.POLL / 10)
        finally:
            self._kill()
        self._thread.join()
        self._process.join()
        self._connection.close()

    def _kill(self) -> None:
        self._killed = True
        worker.kill(self._handle)

    def _work(self, setup: Any, last_chance: bool) -> None:
        obstacle = self._load(setup, last_chance)
        for call, future in iter(self._jobs.get, None):
            if future.set_running_or_notify_cancel():
                outcome = obstacle or self._exchange(replace(call, timeout=None), call.timeout)
                if isinstance(outcome, Failure):
                    future.set_exception(outcome)
                else:
                    future.set_result(outcome)
        with contextlib.suppress(OSError):
            self._connection.send(None)

    def _load(self, setup: Any, last_chance: bool) -> Failure | None:
        """A worker that cannot load `f` stops the campaign, but one death may be chance."""
        failure = self._exchange(setup, None)
        if failure is None:
            self.loaded = True
            return None
        died = self._killed
        self._kill()
        if died and not last_chance:
            return Failure("unstarted", failure.reason)
        error = RuntimeError(failure.reason) if failure.kind != "failed" else failure.error()
        error.add_note(
            "This happened while a worker was loading `f`, so no point was marked as failed. "
            "`workers=` and `timeout=` run `f` in a fresh process, which has to import its "
            "modules. To run it in this process, pass executor=ThreadPoolExecutor()."
        )
        return Failure("invalid", failure.reason, original=error)

    def _exchange(self, message: Any, timeout: float | None) -> Any:
        """The process's reply, or a `Failure` if it dies or is late."""
        deadline = time.monotonic() + (timeout or math.inf)
        with contextlib.suppress(EOFError, OSError):
            self._connection.send(message)
            while not self._connection.poll(worker.POLL) and self.alive:
                if timeout and time.monotonic() > deadline:
                    self._kill()
                    return Failure.overdue(timeout)
            if self._connection.poll():
                reply, doubts = self._connection.recv()
                self._doubts += doubts
                return reply
        self._kill()
        self._process.join()
        code = self._process.exitcode or 0
        reason = f"its worker died ({signal.strsignal(-code) if code < 0 else f'exit code {code}'})"
        return Failure("died", reason, original=BrokenProcessPool(reason))
