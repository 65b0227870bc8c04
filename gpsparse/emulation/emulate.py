"""`emulate`: evaluate, fit, refine, and again."""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from os import PathLike
from typing import Any

import numpy as np
from torch import Tensor

from gpsparse._checks import as_float64, positive_integer, positive_per_axis
from gpsparse.emulation.checkpoint import Checkpoint
from gpsparse.emulation.progress import Progress
from gpsparse.emulation.runner import Runner
from gpsparse.emulation.tuning import Tuner
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.rules import RuleLike
from gpsparse.grids.simplex import Simplex
from gpsparse.grids.validation import SIZE_LIMIT, require_size
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.history import History
from gpsparse.refinement import refine

_GROWTH = 1.5


def emulate(
    f: Callable[[Tensor], Any],
    lower: Any,
    upper: Any,
    max_points: int = 1000,
    *,
    tol: float | None = None,
    nu: Any = (1.5, 2.5, 3.5, 4.5),
    rule: RuleLike = "pairs",
    executor: Executor | None = None,
    batch_size: int = 1,
    checkpoint: str | PathLike[str] | None = None,
    name: str | None = None,
    progress: bool = True,
) -> SparseGridGP:
    """A fitted surrogate of `f` on a box, from an adaptive design.

    No point is run twice. A run that raises, or returns NaN or infinity, is left out exactly,
    listed in `model.history.failures` and reported in a warning.

    Args:
        f: Maps a float64 tensor (n, d) to values (n,) or (n, outputs).
        lower, upper: The box. At least one of them has one value per axis.
        max_points: The most runs to make, failed ones included.
        tol: Stop once the estimated relative L² error of every output is below this twice running.
        nu: The values of ν to choose from, or one value.
        rule: The nodes, as for `SparseGrid`.
        executor: Any `concurrent.futures` executor, such as Dask's `client.get_executor()`.
        batch_size: n, the points per call of `f`. If a call raises, all its points have failed.
        checkpoint: A file that receives each run as it ends. The same call resumes from it, and
            one with a larger `max_points` continues it.
        name: Stored in the checkpoint, to tell apart simulators that share a box.
        progress: Whether to show a progress bar.

    Returns:
        A model in eval mode, with a `history`.
    """
    if not callable(f):
        raise TypeError(f"`f` needs to be a function of points (n, d); got a {type(f).__name__}.")
    dim = max(as_float64(lower, "lower").numel(), as_float64(upper, "upper").numel())
    budget = positive_integer(max_points, "max_points")
    require_size(budget, dim, SIZE_LIMIT)
    target = -math.inf if tol is None else positive_per_axis(tol, 1, "tol")[0]
    batch_size = positive_integer(batch_size, "batch_size")
    grid, tuner = SparseGrid(dim, 0, lower=lower, upper=upper, rule=rule), Tuner(nu)
    problem = {"bounds": grid.bounds.tolist(), "rule": grid.rule, "name": name}
    record, bar = Checkpoint(checkpoint, problem), Progress(budget, progress)
    runner = Runner(f, executor, batch_size, record, bar)

    history = History()
    try:
        grid, cut_short = _next_design(None, grid, record, 0, budget)
        while True:
            model, error = tuner.tuned(grid, runner.values(grid.points))
            history.points.append(len(grid))
            history.errors.append(error)
            history.failures = runner.failures(len(grid))
            bar.fitted(len(grid), error, len(history.failures))
            # One round's estimate can be low by chance.
            if cut_short or (len(history.errors) > 1 and max(history.errors[-2:]) <= target):
                break
            grid, cut_short = _next_design(model, grid, record, len(history.points), budget)
            if len(grid) == len(model.grid):
                break
    finally:
        bar.close()
    model.history = history
    _report_failures(history)
    return model


def _next_design(
    model: SparseGridGP | None, grid: SparseGrid, record: Checkpoint, number: int, budget: int
) -> tuple[SparseGrid, bool]:
    """The design of round `number`, and whether the budget has cut a recorded one short."""
    old = grid._index_set.levels
    if number < len(record.rounds):
        new = np.zeros((len(record.rounds[number]), grid.dim), dtype=old.dtype)
        for row, block in zip(new, record.rounds[number]):
            for axis, level in block:
                row[axis] = level
        finer = grid._extended(np.concatenate([old, new]))
        fitting = finer._index_set.block_sizes.cumsum() <= budget
        return grid._extended(finer._index_set.levels[fitting]), not fitting.all()

    finer = _first_design(grid, budget) if model is None else _grown(model, budget)
    new = finer._index_set.levels[len(old) :]
    if len(new):
        record.add([{"blocks": [[[int(j), int(row[j])] for j in row.nonzero()[0]] for row in new]}])
    return finer, False


def _first_design(centre: SparseGrid, budget: int) -> SparseGrid:
    """Every axis, and every pair of axes if that takes at most a third of the budget."""
    rule, dim = centre._rule, centre.dim
    pairs = Simplex(2, np.ones(dim), np.zeros(dim)).count(rule, budget)[0]
    level = min(2 if 3 * pairs <= budget else 1, rule.max_level)
    index_set = SparseGrid(dim, level, rule=rule)._index_set
    return centre._extended(index_set.levels[index_set.block_sizes.cumsum() <= budget])


def _grown(model: SparseGridGP, budget: int) -> SparseGrid:
    size = len(model.grid)
    step = max(size * _GROWTH, size + 8)
    while True:
        # A last round that would be small joins this one.
        step = budget if step * _GROWTH**0.5 > budget else step
        finer = refine(model, int(step))
        if len(finer) > size or step == budget:
            return finer
        step *= _GROWTH


def _report_failures(history: History) -> None:
    if history.failures:
        row, reason = next(iter(history.failures.items()))
        warnings.warn(
            f"{len(history.failures):,} of {history.points[-1]:,} runs failed and were left out; "
            f"the first was row {row} ({reason}). `model.history.failures` lists them all.",
            RuntimeWarning,
            stacklevel=3,
        )
