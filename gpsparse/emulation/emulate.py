"""`emulate`: a campaign whose runs are made for you."""

import contextlib
import math
import pickle
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor

from gpsparse._checks import positive_integer, positive_per_axis
from gpsparse.emulation.rounds import Method, Options, Rounds
from gpsparse.focus import Focus
from gpsparse.grids.rules import RuleLike
from gpsparse.inputs.space import InputsLike
from gpsparse.running.calls import Run, Simulator, Terminated
from gpsparse.running.pools import Pool, ThisThread, Workers, borrowed
from gpsparse.running.runner import Progress, Runner
from gpsparse.surrogate import Surrogate

_ONE_LATE_RUN_AT_A_TIME = threading.Lock()


def emulate(
    f: Simulator,
    lower: Any = None,
    upper: Any = None,
    max_points: int = 1000,
    *,
    inputs: InputsLike | None = None,
    outputs: Any = None,
    method: Method | None = None,
    baseline: Any = None,
    focus: Focus | None = None,
    tol: float | None = None,
    nu: Any = (1.5, 2.5, 3.5, 4.5),
    rule: RuleLike = "leja",
    validation: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    batch_size: int | None = 1,
    checkpoint: str | PathLike[str] | None = None,
    name: str | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> Any:
    """A fitted surrogate of `f`, from an adaptive design.

    No finished run is made twice. One that raises, returns NaN or infinity, overstays or kills its
    worker is left out exactly, listed in `model.history.failures` and reported in a warning. If the
    simulator stops working altogether, its error is raised, and the same call resumes later.

    Args:
        f: Maps a float64 tensor (n, d) to values (n,) or (n, outputs). With `batch_size=None`, it
            maps one NumPy point (d,) to a number or to (outputs,).
        lower, upper: The box. At least one of them has one value per axis.
        max_points: The most runs to make, failed ones included.
        inputs: Instead of a box: a mapping from names, in column order, to frozen continuous
            `scipy.stats` distributions or (lower, upper) pairs. The inputs are independent, and
            errors are weighted by their distribution. Points are always in their own units.
        outputs: Their names, or their coordinates (m,) or (m, k) on a curve or a field.
        method: "grid" gives a `SparseGridGP`, which is best for smooth functions. "learned" gives a
            `LearnedGP`, which is best for most real solvers. "auto" starts on the grid, changes
            over if that converges slowly, and says why in `model.history.choice`. Default: "grid",
            unless the inputs or the checkpoint need the learned model.
        baseline: A coarse surrogate, or a cheap function that is called as `f` is. The runs then
            model only what it misses, and the result has that model as its `correction`.
        focus: The question that the runs are for: `focus.below(t)`, `focus.above(t)` or
            `focus.matching(observed, noise)`. The model is then a `LearnedGP`, whose errors and
            error bars are those where the question lies.
        tol: Stop once the estimated relative L² error of every output is below this twice running.
        nu: For the grid, the values of ν to choose from, or one value.
        rule: The grid's nodes, as for `SparseGrid`. The default has at most 255 on an axis.
        validation: How many of the runs to make at random points, and to use only for calibrating
            the error bars and measuring the error. Default: 5 of 30 runs, 10 of 60 to 120, 19 of
            228 to 419, and then one in 21, up to 60. Without them there is a warning.
        workers: Run `f`, which may be a lambda or a closure, in this many processes.
        executor: Or on any `concurrent.futures` executor, such as Dask's `client.get_executor()`.
        timeout: The seconds that a call of `f` may take. Without an `executor` a late one is
            killed, so `f` runs in a worker process if it can be pickled.
        batch_size: n, the most points per call of `f`. If a call fails, they are tried one by one.
        checkpoint: A file that receives each run as it ends. The same call resumes from it, and
            one with a larger `max_points` continues it. A smaller one uses its first runs.
        name: Stored in the checkpoint, to tell apart simulators that share a box.
        retry_failed: Whether to run the checkpoint's failed points again.
        progress: Whether to show a progress bar.

    Returns:
        A model in eval mode, with a `history`.
    """
    batch_size = None if batch_size is None else positive_integer(batch_size, "batch_size")
    timeout = None if timeout is None else float(positive_per_axis(timeout, 1, "timeout")[0])
    pool = _pool(f, workers, executor, timeout)
    if batch_size is None and callable(baseline) and not isinstance(baseline, Surrogate):
        baseline = partial(_point_by_point, baseline)
    problem = lower, upper, max_points, inputs, tol, nu, rule, validation, name
    options = Options(*problem, method, outputs, baseline, focus, progress)
    try:
        with (
            contextlib.ExitStack() as once_closed,
            contextlib.closing(Rounds(options, checkpoint, retry_failed)) as rounds,
            Progress(rounds.runs_done, rounds.max_points, progress) as bar,
            contextlib.closing(pool),
            _rescuing(rounds),
        ):
            runner = Runner(rounds, pool, batch_size, timeout, bar)
            late = partial(_record_late, replace(options, focus=None), rounds.checkpoint.path)
            once_closed.callback(runner.hand_over, late)
            _run_all(rounds, runner, bar)
            model = rounds.model
            if progress and model.history.choice:
                bar.say(model.history.choice)
    except Terminated as held:
        held.end_process()
        raise
    for message in [*_failures(rounds), *rounds.shortfalls()]:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return model


def _point_by_point(function: Simulator, x: Tensor) -> list[Any]:
    return [function(point) for point in x.numpy(force=True)]


def _run_all(rounds: Rounds, runner: Runner, bar: Progress) -> None:
    if rounds.num_outputs is None:
        # If nothing has ever worked, the simulator was at fault rather than the points.
        rounds.forget(list(rounds.runs))
    while True:
        if (history := rounds.advance()).errors and math.isfinite(history.errors[-1]):
            bar.show(history.errors[-1], len(history.failures))
        if not (points := rounds.pending()):
            break
        rounds.checkpoint.require_writable()
        runner.run(points)
    if not history.points:
        runner.stop_for_want_of_runs()


def _pool(
    f: Simulator, workers: int | None, executor: Executor | None, timeout: float | None
) -> Pool:
    if not callable(f):
        raise TypeError(f"`f` needs to be a function of points (n, d); got a {type(f).__name__}.")
    if workers is not None and executor is not None:
        raise ValueError("Only one of `workers` and `executor` is needed; got both. Leave one out.")
    if executor is not None:
        return borrowed(f, executor)
    if workers is not None:
        return Workers(f, positive_integer(workers, "workers"))
    if timeout is not None:
        with contextlib.suppress(pickle.PicklingError):
            return Workers(f, 1)
    return ThisThread(f)


@contextlib.contextmanager
def _rescuing(rounds: Rounds) -> Iterator[None]:
    """Keep the runs of a campaign that has no checkpoint, if it stops early."""
    try:
        yield
    except BaseException as error:
        if rounds.checkpoint.path is None and rounds.num_outputs is not None:
            with contextlib.suppress(OSError):
                error.add_note(
                    f"The {rounds.runs_done:,} finished runs were saved. To go on from them, "
                    f"pass checkpoint={rounds.checkpoint.rescue()!r}."
                )
        raise


def _record_late(options: Options, path: Path | None, runs: dict[int, Run]) -> None:
    """Add runs that ended after `emulate` did, unless another campaign has the file by now."""
    with _ONE_LATE_RUN_AT_A_TIME, contextlib.suppress(RuntimeError):
        if path is not None and path.exists():
            with contextlib.closing(Rounds(options, path)) as rounds:
                rounds.record(runs)


def _failures(rounds: Rounds) -> list[str]:
    history = rounds.advance()
    if not history.failures:
        return []
    row, reason = next(iter(history.failures.items()))
    message = (
        f"{len(history.failures):,} of {history.points[-1]:,} runs failed and were left out; "
        f"the first was row {row} ({reason}). `model.history.failures` lists them all."
    )
    if rounds.checkpoint.path is not None:
        message += " To run them again, repeat the call with retry_failed=True."
    return [message]
