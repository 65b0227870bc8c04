"""The two ways to run a campaign. `emulate` makes the runs, and `Campaign` asks the user for them.

Both drive one `Rounds`, which says which runs are wanted next and fits those that are done.
"""

import contextlib
import math
import pickle
import threading
import warnings
from collections import ChainMap
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from gpsparse._callers import warn_caller
from gpsparse._checks import positive_integer, positive_per_axis, require_finite
from gpsparse.emulation.checkpoint import TEXT_ROUNDING, tolerance
from gpsparse.emulation.rounds import Method, Options, Rounds
from gpsparse.focus import Focus
from gpsparse.grids.rules import RuleLike
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Inputs, InputsLike
from gpsparse.running.calls import Run, Simulator, Terminated, as_numbers, has_width
from gpsparse.running.pools import Pool, ThisThread, Workers, borrowed
from gpsparse.running.runner import Progress, Runner
from gpsparse.surrogate import Surrogate

# Points within this fraction of an input's interquartile range are as good as the same. They arise
# where a distribution's nodes crowd against the end of its support.
_TWINS = 1e-5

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


def _agree(first: Run, second: Run) -> bool:
    """Whether two runs have the same values, which may have been through text."""
    return bool(first.y and second.y and np.allclose(first.y, second.y, rtol=1e-7, atol=0))


def _warn_of_reordered_rows(x: Any, y: Any) -> None:
    """Rows go by position, since an index is often a mere leftover. But it may be a mistake."""
    if hasattr(x, "columns") and hasattr(x, "iloc") and hasattr(y, "iloc"):
        first, second = list(x.index), list(y.index)
        if first != second and set(first) == set(second):
            warn_caller(
                "`x` and `y` have the same index in different orders, and their rows were paired "
                "by position. To pair them by index, pass y.loc[x.index]."
            )


class Campaign:
    """An adaptive design for a simulator that you run yourself: `ask` for points, `tell` results.

    With a `checkpoint`, the process may end between any two calls, and `emulate` can take over or
    hand over. The file is locked until `close`, or the end of a `with` block.

    The arguments are those of `emulate`.
    """

    _finder: "_Finder | None" = None

    def __init__(
        self,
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
        checkpoint: str | PathLike[str] | None = None,
        name: str | None = None,
        retry_failed: bool = False,
    ) -> None:
        options = Options(
            lower,
            upper,
            max_points,
            inputs,
            tol,
            nu,
            rule,
            validation,
            name,
            method,
            outputs,
            baseline,
            focus,
        )
        self._rounds = Rounds(options, checkpoint, retry_failed)

    @property
    def max_points(self) -> int:
        """The most runs to make."""
        return self._rounds.max_points

    def ask(self) -> Tensor:
        """Every point of this round that has no result, (n, d). n = 0 once all is finished.

        A model is fitted only when a round is complete.

        Raises:
            RuntimeError: If a whole round has failed, which suggests an outage. Those failures are
                then forgotten, so the next call gives their points again.
        """
        self._require_open()
        rounds = self._rounds
        if not rounds.pending() and not rounds.finished:
            rounds.stop_at_an_outage()
            rounds.advance()
            if rounds.finished:
                for message in rounds.shortfalls():
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
        points = np.array(list(rounds.pending().values())).reshape(-1, rounds.inputs.dim)
        return torch.from_numpy(points)

    def tell(self, x: Any, y: Any) -> None:
        """Record any of the asked points, in any order. They may have been rounded to 8 digits.

        Telling a result again changes nothing, and a value replaces a failure.

        Args:
            x: (n, d), or one point (d,).
            y: (n,) or (n, outputs). NaN, `None` or a masked entry marks a failed run. Labelled
                columns are matched to `outputs`, or else to the first labels that were told.

        Raises:
            ValueError: If a point was not asked for, or has another value already. Nothing of this
                call is then recorded.
        """
        self._require_open()
        inputs, asked = self._rounds.inputs, self._rounds.asked
        _warn_of_reordered_rows(x, y)
        x = as_numbers(inputs.in_order(x), "x")
        # The labels of a Series belong to its rows, unless it is the result of one point.
        labelled = None if hasattr(y, "iloc") and y.ndim == 1 and x.shape != (inputs.dim,) else y
        y = y if labelled is None else self._rounds.in_order(y, "y")
        x, y = self._checked(x, as_numbers(y, "y"))
        if self._finder is None or self._finder.asked is not asked:
            self._finder = _Finder(asked, inputs)
        new: dict[int, Run] = {}
        known = ChainMap(new, self._rounds.runs)
        for position, (rows, values) in enumerate(zip(self._finder(x), y.tolist())):
            row = next((row for row in rows if row not in known), rows[0])
            run, earlier = Run.of(asked[row].tolist(), values), known.get(row)
            if earlier is None or (earlier.y is None and run.y is not None):
                new[row] = run
            elif run.y and not any(_agree(run, known[twin]) for twin in rows):
                raise ValueError(
                    f"Row {position} of `x`, {x[position].tolist()}, already has the result "
                    f"{earlier.y}; got {run.y}. Check that `x` and `y` are in the same order. To "
                    "replace a result, delete its line in the checkpoint. Nothing was recorded."
                )
        self._rounds.record(new)
        self._rounds.adopt_labels(labelled)

    @property
    def model(self) -> Any:
        """The fitted model of the finished rounds, in eval mode and with a `history`."""
        if not self._rounds.closed:
            self._rounds.stop_at_an_outage()
        return self._rounds.model

    def close(self) -> None:
        """Free the checkpoint for others. `model` can still be read."""
        self._rounds.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"Campaign(runs={self._rounds.runs_done:,}, waiting={len(self._rounds.pending()):,}, "
            f"max_points={self.max_points:,})"
        )

    def __getstate__(self) -> dict[str, Any]:
        """The arguments and the checkpoint's records. Fits are made again, as on any resumption."""
        if self._rounds.checkpoint.path is not None and not self._rounds.closed:
            raise TypeError(
                "A campaign that holds a checkpoint's lock cannot be pickled. `close()` it, and "
                "open the checkpoint in a new `Campaign`."
            )
        options, records = vars(self._rounds.options), self._rounds.checkpoint.records
        return {"options": options, "records": records, "closed": self._rounds.closed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "records" in state else _from_earlier_release(state)
        self._rounds = Rounds(Options(**state["options"]), state["records"])
        if state["closed"]:
            self.close()

    def _require_open(self) -> None:
        if self._rounds.closed:
            raise RuntimeError("This campaign is closed. Open its checkpoint in a new `Campaign`.")

    def _checked(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Points as (n, d), and values as (n, outputs)."""
        dim, outputs = self._rounds.inputs.dim, self._rounds.num_outputs
        if x.ndim == 0 or x.shape == (dim,):
            x, y = x.reshape(1, -1), y.reshape(1, -1)
        elif x.ndim == 1 and (dim == 1 or not len(x)):
            x = x.reshape(-1, dim)
        if x.ndim != 2 or x.shape[1] != dim:
            raise ValueError(
                f"`x` needs shape (n, {dim}), as `ask` gives; got {x.shape}. Pass one point per "
                "row, without other columns."
            )
        require_finite(torch.from_numpy(x), "x", "Mark a failed run in `y`.")
        table = y.reshape(-1, 1) if y.ndim < 2 else y
        if not (table.ndim == 2 and len(table) == len(x) and has_width(table, outputs)):
            raise ValueError(
                f"`y` needs shape ({len(x)},) or ({len(x)}, {outputs or 'outputs'}), one row per "
                f"point and as many outputs as earlier runs; got {y.shape}. Nothing was recorded."
            )
        return x, table


def _from_earlier_release(state: dict[str, Any]) -> dict[str, Any]:
    """`Campaign.__getstate__`, from a pickle that holds a campaign's objects themselves."""
    (nu, validation, max_points), stored = state["_new_planner"].args, vars(state["checkpoint"])
    problem = stored["_records"][0]["problem"]
    domain = {"lower": None, "upper": None, "inputs": None} | state["box"].arguments
    options = {"max_points": max_points, "tol": state["_tol"], "nu": nu, "validation": validation}
    options |= {"rule": problem["rule"], "name": problem["name"], **domain}
    return {"options": options, "records": stored["_records"], "closed": state["_closed"]}


class _Finder:
    """Finds the rows of points that were asked for, when they come back rounded."""

    def __init__(self, asked: dict[int, Floats], inputs: Inputs) -> None:
        points = np.array([*asked.values()])
        self.asked, self._rows = asked, np.array(list(asked))
        self._points, self._inputs = points, inputs
        self._tree = KDTree(inputs.scaled(points))
        self._range, self._values = (points.min(0), points.max(0)), list(map(np.unique, points.T))
        quartiles = torch.tensor([[0.25], [0.75]]).double().expand(2, points.shape[1])
        self._quartile_range = inputs.quantiles(quartiles).diff(dim=0)[0].numpy()

    def __call__(self, x: Floats) -> list[list[int]]:
        """Each point's row, or those of all the twins that it could be, nearest first."""
        self._inputs.warp(x)  # Names an input that is outside its support.
        nearest = self._tree.query(self._inputs.scaled(x.clip(*self._range)))[1]
        matches = [[index] for index in nearest]
        exact = np.isclose(x, self._points[nearest], rtol=1e-14, atol=0).all(1)
        for at in np.flatnonzero(self._crowded(x) & ~exact).tolist():
            matches[at] = self._twins(x[at], at) or matches[at]
        found = self._points[[first for first, *_ in matches]]
        stray = ~(np.abs(x - found) <= tolerance(found, self._inputs)).all(1)
        if stray.any():
            at = int(stray.argmax())
            raise ValueError(
                f"`x` needs points from `ask`; row {at}, {x[at].tolist()}, was not asked for. The "
                f"nearest that was is {found[at].tolist()}. Check the order of the columns, and "
                "keep at least 8 digits. Nothing was recorded."
            )
        return [self._rows[match].tolist() for match in matches]

    def _crowded(self, x: Floats) -> NDArray[np.bool_]:
        """Whether any coordinate of each point could be either of two values."""
        reach = TEXT_ROUNDING * np.abs(x)
        ends = zip(self._values, (x - reach).T, (x + reach).T)
        counts = [each.searchsorted(b, "right") - each.searchsorted(a) for each, a, b in ends]
        return np.max(counts, axis=0) > 1

    def _twins(self, x: Floats, position: int) -> list[int]:
        gaps = np.abs(self._points - x)
        near = np.flatnonzero((gaps <= TEXT_ROUNDING * np.abs(x)).all(1))
        near = near[np.argsort((gaps[near] / self._quartile_range).sum(1))]
        points = self._points[near]
        if (apart := (np.abs(points - points[:1]) > _TWINS * self._quartile_range).any(1)).any():
            raise ValueError(
                f"Row {position} of `x`, {x.tolist()}, could be {points[0].tolist()} or "
                f"{points[apart][0].tolist()}: the inputs' ranges are narrow for their size. Write "
                "points with 17 digits. Nothing was recorded."
            )
        return near.tolist()
