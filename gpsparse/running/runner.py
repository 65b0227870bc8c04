"""Making a round's runs on a pool, and deciding whose fault each failure is."""

import contextlib
import queue
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from functools import partial
from typing import Any, NoReturn, Protocol

import numpy as np
from scipy.spatial import KDTree
from tqdm.auto import tqdm

from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Inputs
from gpsparse.running.calls import Call, Failure, Interrupts, Result, Run, Table, has_width
from gpsparse.running.pools import Pool

#: The points of one call of the simulator, by row.
Batch = dict[int, Floats]

# Seconds between checks for signals, and for changes in the pool.
_POLL = 0.1
# An outage is tested by one run beside a run that worked, this fraction of the way to a failure.
_NUDGE = 1e-5

#: This many surprising failures in a row suggest an outage. If a fifth of the runs fail at random,
#: that happens by chance once in 400,000 runs.
STREAK = 8
# The k-d tree of the runs is rebuilt when they have grown by this factor, so its cost stays linear.
_STALE = 1.1

# Seconds between updates of the progress bar: on a screen, and in a log, where they pile up.
_ON_SCREEN, _IN_A_LOG = 0.1, 30


class Ledger(Protocol):
    """Where a `Runner` keeps its results. Points are known by their row numbers."""

    @property
    def inputs(self) -> Inputs: ...

    @property
    def runs(self) -> dict[int, Run]:
        """The finished runs, in the order in which they ended."""

    @property
    def num_outputs(self) -> int | None:
        """How many values a run has; None until one has worked."""

    @property
    def suspects(self) -> set[int]:
        """Rows of which one may have broken an executor."""

    def set_suspects(self, rows: Iterable[int]) -> None: ...

    def in_order(self, y: Any, argument: str) -> Any:
        """Outputs that have labels, with their columns in the order of the earlier runs."""

    def adopt_labels(self, y: Any) -> None:
        """Take any labels of these recorded outputs as the names that later ones must have."""

    def record(self, runs: dict[int, Run]) -> None:
        """Keep these runs, so that they survive the end of the process."""

    def forget(self, rows: list[int], replan: bool = False) -> None:
        """Drop these failed runs, so that they are made again.

        `replan` also drops any points that were chosen because of them.
        """


class Progress(tqdm):
    """Counts runs, and shows the last round's estimated error."""

    # Executors may fork, which is unsafe beside tqdm's own thread.
    monitor_interval = 0

    def __init__(self, done: int, total: int, enabled: bool) -> None:
        on_screen = enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        super().__init__(
            initial=done,
            total=total,
            disable=not enabled,
            miniters=1,
            mininterval=_ON_SCREEN if on_screen else _IN_A_LOG,
            bar_format="{l_bar}{bar}| {n:,}/{total:,} runs [{elapsed}<{remaining}{postfix}]",
        )

    def say(self, message: str) -> None:
        """Print a line, even if there is no bar."""
        with contextlib.suppress(OSError):
            self.write(message, file=sys.stderr)

    def display(self, *arguments: Any, **options: Any) -> Any:
        # The terminal, or the program that read the output, may be gone while runs are under way.
        with contextlib.suppress(OSError):
            return super().display(*arguments, **options)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            super().close()

    def show(self, error: float, failures: int) -> None:
        failed = f", {failures:,} failed" if failures else ""
        self.set_postfix_str(f"estimated error {error:.1e}{failed}")


# tqdm's default lock would settle the program's multiprocessing start method.
Progress.set_lock(threading.RLock())


class Runner:
    """Records each run in the ledger as it ends.

    Three things can go wrong. A *point* fails: it is recorded and left out. A *worker* dies: its
    points become suspects, and one that then kills a worker alone has failed. An *outage* stops the
    campaign, and its failures are forgotten.
    """

    def __init__(
        self,
        ledger: Ledger,
        pool: Pool,
        batch_size: int | None,
        timeout: float | None,
        progress: Progress,
    ) -> None:
        self._ledger, self._pool = ledger, pool
        self._batch_size, self._timeout, self._progress = batch_size, timeout, progress
        self._watch = OutageWatch(ledger)
        self._suspects = set(ledger.suspects)
        self._waiting: deque[Batch] = deque()
        self._flying: dict[Future[Result], Batch] = {}
        self._arrivals: queue.SimpleQueue[tuple[Future[Result], float]] = queue.SimpleQueue()
        self._recalled: set[Future[Result]] = set()
        self._broken: BaseException | None = None
        self._cause: Failure | None = None
        self._watching = batch_size is not None
        self._can_load = pool.isolated
        self._interrupts = Interrupts(pool.parallel)

    def run(self, points: Batch) -> None:
        """Return when all these points have a result. Before raising, record what is under way."""
        self._waiting = self._batches(points)
        with self._interrupts:
            try:
                self._work()
                if self._broken:
                    self._recover(self._broken)
                if self._watch.alarmed(round_is_over=True):
                    self._probe()
            except BaseException:
                self._drain()
                raise

    def stop_for_want_of_runs(self) -> NoReturn:
        failed = [row for row, run in self._ledger.runs.items() if run.y is None]
        self._stop(
            failed,
            f"All of the first {len(failed):,} runs failed, so there is nothing to emulate. "
            + self._convention(),
        )

    def _batches(self, points: Batch) -> deque[Batch]:
        """Suspects come first, one by one."""
        batches = deque({row: x} for row, x in points.items() if row in self._suspects)
        rest = [row for row in points if row not in self._suspects]
        size = self._batch_size or 1
        if size == self._ledger.inputs.dim > 1 and self._ledger.num_outputs is None:
            # On a square batch, a function of one point would return the right shape.
            size -= 1
        for start in range(0, len(rest), size):
            batches.append({row: points[row] for row in rest[start : start + size]})
        return batches

    def _work(self) -> None:
        while self._waiting or self._flying:
            if self._broken and not self._flying:
                self._recover(self._broken)
            elif self._watch.alarmed() and not self._flying:
                self._probe()
            elif self._broken or self._watch.alarmed():
                self._pool.recall(list(self._flying))
                self._recalled.update(future for future in self._flying if future.cancelled())
            else:
                self._launch()
            self._raise_any_interrupt()
            self._settle_next()
            self._tend()

    def _settle_next(self) -> None:
        if arrival := self._next_arrival():
            self._settle(*arrival)

    def _launch(self) -> None:
        capacity = self._pool.capacity() if self._waiting else 0
        while self._waiting and len(self._flying) < capacity and not self._must_wait():
            self._raise_any_interrupt()
            if not (self._can_load or self._suspects.isdisjoint(self._waiting[0])):
                self._require_loadable()
            try:
                self._submit(self._waiting[0])
            except BrokenExecutor as error:
                self._broken = error
                return
            self._waiting.popleft()

    def _require_loadable(self) -> None:
        """Before a point is blamed for killing a worker, check that a call of no points works."""
        try:
            self._finished(np.empty((0, self._ledger.inputs.dim))).result()
        except Exception as error:
            error.add_note(
                "The executor's workers die before they run `f`, so no point was marked as failed. "
                "They may be unable to import it: define `f` in a module and start the campaign "
                'under `if __name__ == "__main__":`, or use `workers=`, which needs neither.'
            )
            raise
        self._can_load = True

    def _must_wait(self) -> bool:
        """Whether a suspect has to have the pool to itself."""
        if self._pool.isolated or not self._flying:
            return False
        batches = self._waiting[0], next(iter(self._flying.values()))
        return any(not self._suspects.isdisjoint(batch) for batch in batches)

    def _submit(self, batch: Batch) -> None:
        future = self._start(np.stack(list(batch.values())))
        self._flying[future] = batch
        # The callback must not hold on to the future. Dask keeps a result for as long as its future
        # exists, and makes the run again if the worker that stores the result dies.
        future.add_done_callback(lambda done: self._arrivals.put((done, time.monotonic())))

    def _start(self, x: Floats) -> Future[Result]:
        call = Call(x, self._batch_size is None, self._watching, self._timeout)
        if self._pool.parallel:
            return self._pool.submit(call)
        with self._interrupts.passing():
            future = self._pool.submit(call)
        # `f` may have caught an interrupt and returned something, which is then no result. And in
        # this process, `sys.exit` is meant to end the program.
        self._raise_any_interrupt()
        failure = future.exception()
        if isinstance(failure, Failure) and not isinstance(error := failure.error(), Exception):
            raise error
        return future

    def _next_arrival(self) -> tuple[Future[Result], float] | None:
        with contextlib.suppress(queue.Empty):
            return self._arrivals.get(block=bool(self._flying), timeout=_POLL)
        return None

    def _finished(self, x: Floats) -> Future[Result]:
        """Make a call that is not to be recorded, and wait for it."""
        future = self._start(x)
        while not future.done():
            self._raise_any_interrupt()
            self._tend()
            wait([future], _POLL)
        self._raise_any_interrupt()
        return future

    def _tend(self) -> None:
        for news in self._pool.tend():
            if isinstance(news, Warning):
                warnings.warn(news, stacklevel=6)
            else:
                self._progress.say(news)

    def _raise_any_interrupt(self) -> None:
        if self._interrupts.caught:
            raise self._interrupts.caught

    def _settle(self, future: Future[Result], ended: float, stopping: bool = False) -> None:
        """Take in a finished call. Failures during a stop may be its doing, and are dropped."""
        batch = self._flying.pop(future)
        stopping = stopping or self._interrupts.caught is not None
        error = CancelledError() if future.cancelled() else future.exception()
        self._can_load |= error is None
        if error is None:
            result = future.result()
            runs = self._runs(batch, result.y)
            self._record({row: run for row, run in runs.items() if run.y or not stopping}, ended)
            if any(run.y for run in runs.values()):
                self._ledger.adopt_labels(result.y)
                self._watch.worked(ended - result.seconds)
                self._warn_of(result.sign)
            else:
                self._cause = None
        elif stopping:
            return
        elif future in self._recalled:
            self._waiting.append(batch)
        elif isinstance(error, Failure):
            self._failed(batch, error, ended)
        elif self._pool.is_death(error):
            self._broken = error if isinstance(error, BrokenExecutor) else self._broken
            self._failed(batch, Failure("died", f"its worker died ({error})", "", error), ended)
        else:
            error.add_note(
                "This came from the executor or its workers, and not from a run, so no point was "
                "marked as failed. If `f` does not pickle, use `workers=`, which takes lambdas."
            )
            raise error

    def _failed(self, batch: Batch, failure: Failure, ended: float) -> None:
        if failure.kind == "interrupted":
            raise KeyboardInterrupt
        if failure.kind == "invalid":
            raise failure.error()
        if failure.kind == "unstarted":
            self._waiting.appendleft(batch)
            return
        first_death = failure.kind == "died" and not self._suspects.issuperset(batch)
        if first_death:
            self._suspects.update(batch)
        if first_death or len(batch) > 1:
            self._waiting.extendleft({row: batch[row]} for row in reversed(batch))
            return
        self._cause = failure
        self._record(
            {row: Run(x.tolist(), None, failure.reason) for row, x in batch.items()}, ended
        )
        if failure.kind == "died" and self._ledger.suspects:
            # With the culprit found, the others need not run alone.
            self._suspects = set()

    def _runs(self, batch: Batch, values: Floats | Table) -> dict[int, Run]:
        returned = np.asarray(self._ledger.in_order(values, "f(x)"))
        count, outputs = len(batch), self._ledger.num_outputs
        if self._batch_size is None and returned.ndim < 2:
            y = returned.reshape(1, -1)
        else:
            y = returned.reshape(-1, 1) if returned.ndim < 2 else returned
        if y.ndim == 2 and len(y) == count and has_width(y, outputs):
            return {row: Run.of(x.tolist(), v) for (row, x), v in zip(batch.items(), y.tolist())}
        if count == 1 and returned.size and not np.isfinite(returned).any():
            return {row: Run.of(x.tolist(), [np.nan]) for row, x in batch.items()}
        if self._batch_size is None:
            need = f"For one point, `f` needs to return a number or shape ({outputs or 'outputs'},)"
        else:
            need = (
                f"For points of shape ({count}, d), `f` needs to return shape ({count},) or "
                f"({count}, {outputs or 'outputs'})"
            )
        raise ValueError(
            f"{need}, with as many outputs as in any earlier runs and in the checkpoint; got "
            f"{returned.shape}. {self._convention()}"
        )

    def _record(self, runs: dict[int, Run], ended: float) -> None:
        self._ledger.record(runs)
        self._progress.update(len(runs))
        for row, run in runs.items():
            if run.y is None:
                self._watch.failed(row, ended)

    def _convention(self) -> str:
        dim = self._ledger.inputs.dim
        if self._batch_size is None:
            return f"With batch_size=None, `f` receives one point, a NumPy array of shape ({dim},)."
        return (
            f"`f` receives a float64 tensor of shape ({self._batch_size}, {dim}), one point per "
            f"row. If it takes one NumPy point ({dim},), pass batch_size=None."
        )

    def _warn_of(self, sign: str | None) -> None:
        watching, self._watching = self._watching, False
        if sign and watching:
            warnings.warn(
                f"`f` may have been written for one point: it {sign}. {self._convention()} In that "
                "case its values so far are wrong, so start a new checkpoint. If it is right, have "
                "it return shape (1,).",
                RuntimeWarning,
                stacklevel=6,
            )

    def _recover(self, error: BaseException) -> None:
        self._broken = None
        if not self._pool.revive():
            self._ledger.set_suspects(self._suspects - self._ledger.runs.keys())
            error.add_note(
                "A worker died, and this executor cannot go on. Repeat the call with a new one and "
                "the same checkpoint: the runs that were under way are then made one by one, to "
                "find any that kills its worker. `workers=` does that by itself."
            )
            raise error

    def _probe(self) -> None:
        """Test for an outage by a run next to one that worked, and stop if that fails too."""
        runs = self._ledger.runs
        worked = np.array(next(run.x for run in reversed(runs.values()) if run.y))
        failed = np.array(runs[next(iter(self._watch.doubtful))].x)
        future = self._finished((worked + _NUDGE * (failed - worked))[None])
        if future.exception() is None and np.isfinite(np.asarray(future.result().y)).all():
            self._watch.false_alarm()
            return
        self._stop(
            list(self._watch.doubtful),
            f"The last {len(self._watch.doubtful):,} runs failed, and so did one next to a run "
            "that had worked. This looks like an outage, so the campaign has stopped, and those "
            "points were not marked as failed. Repair the simulator, and repeat the call.",
        )

    def _stop(self, rows: list[int], note: str) -> NoReturn:
        self._ledger.forget(rows, replan=True)
        nothing = ValueError("`f` needs to return finite values; it returned NaN or infinity.")
        error = self._cause.error() if self._cause else nothing
        if not isinstance(error, Exception):
            error = RuntimeError(f"`f` raised {error!r}.")
        error.add_note(note)
        raise error

    def _drain(self) -> None:
        """Start nothing more, and record the runs under way as they end, unless interrupted."""
        allowed = min(self._interrupts.count, 1)
        self._pool.recall(list(self._flying))
        if running := sum(not future.done() for future in self._flying):
            self._progress.say(
                f"Stopping once the {running:,} runs under way are recorded. Interrupt again to "
                "stop now."
            )
        while self._flying:
            self._next_arrival()
            self._pool.recall(list(self._flying))  # A cluster may have lost its workers since.
            with contextlib.suppress(RuntimeWarning):
                self._tend()
            for future in [future for future in self._flying if future.done()]:
                # What is being raised matters more than a second wrong shape or warning.
                with contextlib.suppress(ValueError, RuntimeWarning):
                    self._settle(future, time.monotonic(), stopping=True)
            if self._interrupts.count > allowed:
                self._raise_any_interrupt()

    def hand_over(self, record: Callable[[dict[int, Run]], None]) -> None:
        """Pass the runs that are still under way to `record`, each once it has worked."""

        def settle(batch: Batch, future: Future[Result]) -> None:
            if not future.cancelled() and future.exception() is None:
                runs = self._runs(batch, future.result().y)
                record({row: run for row, run in runs.items() if run.y})

        for future, batch in self._flying.items():
            future.add_done_callback(partial(settle, batch))


class OutageWatch:
    """Keeps failures in doubt until a run that began after them has worked.

    A failure is surprising unless the nearest run that is not in doubt failed too.

    Attributes:
        doubtful: When each failure in doubt ended, by row.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.doubtful: dict[int, float] = {}
        self._surprising: dict[int, bool] = {}
        self._streak = STREAK
        self._tree: KDTree | None = None
        self._failed: list[bool] = []

    def failed(self, row: int, ended: float) -> None:
        self.doubtful[row] = ended

    def worked(self, began: float) -> None:
        self.doubtful = {row: ended for row, ended in self.doubtful.items() if ended > began}

    def false_alarm(self) -> None:
        """The simulator works after all. Ask for more evidence next time."""
        self.doubtful, self._streak = {}, 2 * self._streak

    def alarmed(self, round_is_over: bool = False) -> bool:
        """Whether to suspect an outage.

        Half as many failures will do at the end of a round, as they would shape the next one.
        """
        needed = self._streak // 2 if round_is_over else self._streak
        if len(self.doubtful) < needed or self._ledger.num_outputs is None:
            return False
        return sum(map(self._is_surprising, self.doubtful)) >= needed

    def _is_surprising(self, row: int) -> bool:
        if row not in self._surprising:
            runs = self._ledger.runs
            if self._tree is None or len(runs) - len(self.doubtful) > _STALE * len(self._failed):
                known = [run for other, run in runs.items() if other not in self.doubtful]
                self._tree = KDTree(self._ledger.inputs.scaled([run.x for run in known]))
                self._failed = [run.y is None for run in known]
            _, nearest = self._tree.query(self._ledger.inputs.scaled(runs[row].x))
            self._surprising[row] = not self._failed[nearest]
        return self._surprising[row]
