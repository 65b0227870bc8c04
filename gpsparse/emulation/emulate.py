"""`emulate`: evaluate, fit, refine, and again."""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from os import PathLike
from typing import Any

from torch import Tensor

from gpsparse._checks import as_float64, positive_integer, positive_per_axis
from gpsparse.emulation import rounds
from gpsparse.emulation.calibration import unvaried_inputs
from gpsparse.emulation.checkpoint import Checkpoint, record_round, recorded_design
from gpsparse.emulation.planner import Planner
from gpsparse.emulation.progress import Progress
from gpsparse.emulation.runner import Runner
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import require_size
from gpsparse.grids.rules import RuleLike
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.history import History


def emulate(
    f: Callable[[Tensor], Any],
    lower: Any,
    upper: Any,
    max_points: int = 1000,
    *,
    tol: float | None = None,
    nu: Any = (1.5, 2.5, 3.5, 4.5),
    rule: RuleLike = "leja",
    validation: int | None = None,
    executor: Executor | None = None,
    batch_size: int = 1,
    checkpoint: str | PathLike[str] | None = None,
    name: str | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> SparseGridGP:
    """A fitted surrogate of `f` on a box, from an adaptive design.

    No point is run twice, unless you ask for `retry_failed`. A run that raises, or returns NaN or
    infinity, is left out exactly, listed in `model.history.failures` and reported in a warning.

    Args:
        f: Maps a float64 tensor (n, d) to values (n,) or (n, outputs).
        lower, upper: The box. At least one of them has one value per axis.
        max_points: The most runs to make, failed ones included.
        tol: Stop once the estimated relative L² error of every output is below this twice running.
        nu: The values of ν to choose from, or one value.
        rule: The nodes, as for `SparseGrid`. The default has at most 255 on an axis.
        validation: How many of the runs to make at random points, and to use only for calibrating
            the error bars and measuring the error. Default: one per 20 points of a design of 380
            or more, up to 60. Without them, both come from the design, which is less reliable.
        executor: Any `concurrent.futures` executor, such as Dask's `client.get_executor()`.
        batch_size: n, the points per call of `f`. If a call raises, all its points have failed.
        checkpoint: A file that receives each run as it ends. The same call resumes from it, and
            one with a larger `max_points` continues it. A smaller one uses its first runs.
        name: Stored in the checkpoint, to tell apart simulators that share a box.
        retry_failed: Whether to run the checkpoint's failed points again, as after an outage.
        progress: Whether to show a progress bar.

    Returns:
        A model in eval mode, with a `history`.
    """
    if not callable(f):
        raise TypeError(f"`f` needs to be a function of points (n, d); got a {type(f).__name__}.")
    dim = max(as_float64(lower, "lower").numel(), as_float64(upper, "upper").numel())
    budget = positive_integer(max_points, "max_points")
    require_size(budget, dim)
    target = -math.inf if tol is None else positive_per_axis(tol, 1, "tol")[0]
    batch_size = positive_integer(batch_size, "batch_size")
    plan = Planner(nu, validation, budget)
    grid = SparseGrid(dim, 0, lower=lower, upper=upper, rule=rule)
    problem = {"bounds": grid.bounds.tolist(), "rule": grid.rule, "name": name}
    record, bar = Checkpoint(checkpoint, problem, retry_failed), Progress(budget, progress)
    runner = Runner(f, executor, batch_size, record, bar)

    def next_design(model: SparseGridGP | None) -> SparseGrid:
        if len(history.points) < len(record.rounds):
            return recorded_design(grid, record.rounds[len(history.points)])
        finer = plan.first_design(grid) if model is None else plan.next_design(model)
        record_round(record, grid, finer)
        return finer

    # A checkpoint may hold more than this budget allows. Its validation runs keep their share.
    limit = budget - min(plan.reserved, sum(row < 0 for row in record.runs))
    history = History()
    try:
        wanted = next_design(None)
        grid = rounds.cut(wanted, limit)
        while True:
            x = plan.validation_points(grid)
            rows = range(-1, -1 - len(x), -1)
            values = runner.values(grid.points, range(len(grid)))
            y = runner.values(x, rows)
            model, error = plan.fitted(grid, values, x, y)
            history.errors.append(error)
            history.points.append(len(grid) + len(x))
            history.failures = runner.failures([*range(len(grid)), *rows])
            bar.fitted(history.points[-1], history.errors[-1], len(history.failures))
            # One round's estimate can be low by chance.
            accurate = len(history.errors) > 1 and max(history.errors[-2:]) <= target
            if accurate or len(wanted) > limit:
                break
            wanted = next_design(model)
            grid = rounds.cut(wanted, limit)
            if len(grid) == len(model.grid):
                break
    finally:
        bar.close()
    history.validation_points, history.validation_values = x.tolist(), y.squeeze(1).tolist()
    model.history = history
    unmet = tol is not None and history.errors[-1] > target
    _warn_of_shortfalls(model, history, unmet, resumable=checkpoint is not None)
    for remark in plan.remarks(model):
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    return model


def _warn_of_shortfalls(
    model: SparseGridGP, history: History, unmet: bool, resumable: bool
) -> None:
    """Warn `emulate`'s caller.

    Args:
        unmet: Whether there is a `tol`, and the estimated error is above it.
        resumable: Whether the runs are in a checkpoint.
    """
    grid, messages = model.grid, []
    rule, tops = grid.layout.rules[0], grid.layout.tops
    if history.failures:
        row, reason = next(iter(history.failures.items()))
        messages.append(
            f"{len(history.failures):,} of {history.points[-1]:,} runs failed and were left out; "
            f"the first was row {row} ({reason}). `model.history.failures` lists them all."
        )
        if resumable:
            messages[-1] += " To run them again, repeat the call with retry_failed=True."
    if unvaried := unvaried_inputs(model):
        needed = 1 + grid.dim * rule.count(min(1, rule.max_level))
        messages.append(
            f"{len(unvaried):,} of the {grid.dim:,} inputs never varied, the first being input "
            f"{unvaried[0]}. The model knows nothing of them, so do not rely on its error bars or "
            f"sensitivities. Varying every input takes {needed:,} successful runs in the design; "
            "raise `max_points`."
        )
    if unmet and tops.max() == rule.max_level:
        messages.append(
            f"`tol` was not met, and input {tops.argmax()} has every node of its "
            'rule, so more runs may not help. Use rule="boundary", which has no such limit.'
        )
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
