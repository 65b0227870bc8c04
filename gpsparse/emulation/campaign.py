"""`Campaign`: which runs are wanted next, and the model of those that are done."""

import math
import warnings
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import takewhile
from os import PathLike
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gpsparse._checks import as_float64, positive_integer, positive_per_axis, require_finite
from gpsparse.emulation.calibration import unvaried_inputs
from gpsparse.emulation.checkpoint import Checkpoint
from gpsparse.emulation.outage import STREAK
from gpsparse.emulation.planner import Planner
from gpsparse.emulation.records import Run
from gpsparse.emulation.rounds import cut
from gpsparse.emulation.tables import Finder, as_numbers, has_width
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import require_size
from gpsparse.grids.layout import Floats
from gpsparse.grids.rules import RuleLike
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.history import History


class _Round(NamedTuple):
    """A design and its validation points. Both begin with those of the round before."""

    grid: SparseGrid
    held: Tensor

    @property
    def rows(self) -> list[int]:
        return [*range(len(self.grid)), *range(-1, -1 - len(self.held), -1)]

    @property
    def points(self) -> Floats:
        return torch.cat([self.grid.points, self.held]).numpy()


def _agree(first: Run, second: Run) -> bool:
    """Whether two runs have the same values, which may have been through text."""
    return bool(first.y and second.y and np.allclose(first.y, second.y, rtol=1e-7, atol=0))


def _dim(lower: Any, upper: Any, inputs: Any) -> int | None:
    if inputs is not None:
        return None
    if lower is None or upper is None:
        raise TypeError(
            "Either `lower` and `upper`, or `inputs`, are needed; got neither in full. Pass "
            "distributions by keyword, as inputs={...}."
        )
    return max(as_float64(lower, "lower").numel(), as_float64(upper, "upper").numel())


class Campaign:
    """An adaptive design for a simulator that you run yourself: `ask` for points, `tell` results.

    With a `checkpoint`, the process may end between any two calls, and `emulate` can take over or
    hand over. The file is locked until `close`, or the end of a `with` block.

    The arguments are those of `emulate`.
    """

    _finished: bool
    _finder: Finder | None

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        max_points: int = 1000,
        *,
        inputs: Mapping[str, Any] | None = None,
        tol: float | None = None,
        nu: Any = (1.5, 2.5, 3.5, 4.5),
        rule: RuleLike = "leja",
        validation: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
        name: str | None = None,
        retry_failed: bool = False,
    ) -> None:
        start = SparseGrid(
            _dim(lower, upper, inputs), 0, lower=lower, upper=upper, inputs=inputs, rule=rule
        )
        self.max_points = positive_integer(max_points, "max_points")
        require_size(self.max_points, start.dim)
        self._tol = None if tol is None else positive_per_axis(tol, 1, "tol")[0]
        self._new_planner = partial(Planner, nu, validation, self.max_points)
        self._forget_fits()
        self._closed, self.box = False, start.layout.box
        self.checkpoint = Checkpoint(checkpoint, start, name)
        try:
            if not self.checkpoint.designs:
                self.checkpoint.add_round(self._planner.first_design(start))
            self._read_rounds()
            if retry_failed:
                self.checkpoint.runs = {row: r for row, r in self.checkpoint.runs.items() if r.y}
                self._list_wanted()
        except BaseException:
            self.close()
            raise

    def ask(self) -> Tensor:
        """Every point of this round that has no result, (n, d). n = 0 once all is finished.

        A model is fitted only when a round is complete.

        Raises:
            RuntimeError: If a whole round has failed, which suggests an outage. Those failures are
                then forgotten, so the next call gives their points again.
        """
        self._require_open()
        if not self._wanted and not self._finished:
            self._stop_at_an_outage()
            self.advance()
            if self._finished:
                for message in self.shortfalls():
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
        points = np.array(list(self.pending().values())).reshape(-1, self._rounds[0].grid.dim)
        return torch.from_numpy(points)

    def tell(self, x: Any, y: Any) -> None:
        """Record any of the asked points, in any order. They may have been rounded to 8 digits.

        Telling a result again changes nothing, and a value replaces a failure.

        Args:
            x: (n, d), or one point (d,).
            y: (n,) or (n, outputs). NaN, `None` or a masked entry marks a failed run.

        Raises:
            ValueError: If a point was not asked for, or has another value already. Nothing of this
                call is then recorded.
        """
        self._require_open()
        x, y = self._checked(as_numbers(self.box.in_order(x), "x"), as_numbers(y, "y"))
        if self._finder is None:
            self._finder = Finder(list(self._asked), np.array([*self._asked.values()]), self.box)
        new: dict[int, Run] = {}
        known = ChainMap(new, self.checkpoint.runs)
        for position, (rows, values) in enumerate(zip(self._finder(x), y.tolist())):
            row = next((row for row in rows if row not in known), rows[0])
            run, earlier = Run.of(self._asked[row].tolist(), values), known.get(row)
            if earlier is None or (earlier.y is None and run.y is not None):
                new[row] = run
            elif run.y and not any(_agree(run, known[twin]) for twin in rows):
                raise ValueError(
                    f"Row {position} of `x`, {x[position].tolist()}, already has the result "
                    f"{earlier.y}; got {run.y}. Check that `x` and `y` are in the same order. To "
                    "replace a result, delete its line in the checkpoint. Nothing was recorded."
                )
        self.record(new)

    @property
    def model(self) -> SparseGridGP:
        """The fitted model of the finished rounds, in eval mode and with a `history`."""
        if not self._closed and not self._wanted and not self._finished:
            self._stop_at_an_outage()
        self.advance()
        if self._model is None:
            raise RuntimeError(
                "A model needs one finished round, in which some run worked. `tell` the results of "
                "the points that `ask` gives."
            )
        return self._model

    def close(self) -> None:
        """Free the checkpoint for others. `model` can still be read."""
        self._closed = True
        self.checkpoint.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"Campaign(runs={self.runs_done:,}, waiting={len(self.pending()):,}, "
            f"max_points={self.max_points:,})"
        )

    # The rest serves `emulate`, which knows points by their rows. It is not public.

    def pending(self) -> dict[int, Floats]:
        """The points that have no result, by row."""
        return {} if self._finished else dict(self._wanted)

    @property
    def runs_done(self) -> int:
        return len(self._asked) - len(self._wanted)

    def record(self, runs: dict[int, Run]) -> None:
        revised = not self.checkpoint.runs.keys().isdisjoint(runs)
        self.checkpoint.add_runs(runs)
        for row in runs:
            self._wanted.pop(row, None)
        if revised:
            self._forget_fits()

    def forget(self, rows: list[int], replan: bool = False) -> None:
        """Want these failed runs again. `replan` also drops any round that was grown from them."""
        self.checkpoint.forget(rows, replan)
        self._forget_fits()
        self._read_rounds()

    def advance(self) -> History:
        """Fit every complete round that is not yet fitted, and open any next one."""
        while not self._finished and len(self._history.points) < len(self._rounds):
            current = self._rounds[len(self._history.points)]
            if not self._is_ready(current):
                break
            model, errors = self._fit(current), self._history.errors
            # One round's estimate can be low by chance.
            if self._tol is not None and len(errors) > 1 and max(errors[-2:]) <= self._tol:
                self._finished = True
            elif current is self._rounds[-1]:
                self._finished = self._closed or self._overfull or not self._grow(model)
        return self._history

    def shortfalls(self) -> list[str]:
        """What to warn of in the finished campaign's model, apart from failed runs."""
        model = self.model
        layout, messages = model.grid.layout, self._planner.remarks(model)
        if unvaried := unvaried_inputs(model):
            needed = 1 + sum(rule.count(min(1, rule.max_level)) for rule in layout.rules)
            messages.append(
                f"{len(unvaried):,} of the {layout.dim:,} inputs never varied, the first being "
                f"input {self._label(unvaried[0])}. The model knows nothing of them, so do not "
                "rely on its error bars or sensitivities. Varying every input takes "
                f"{needed:,} successful runs in the design; raise `max_points`."
            )
        full = [
            axis for axis, rule in enumerate(layout.rules) if layout.tops[axis] == rule.max_level
        ]
        if full and self._tol is not None and self._history.errors[-1] > self._tol:
            messages.append(
                f"`tol` was not met, and input {self._label(full[0])} has every node of its rule, "
                'so more runs may not help. Use rule="boundary", which has no such limit.'
            )
        return messages

    def _label(self, axis: int) -> str:
        return repr(self.box.names[axis] if self.box.spec else axis)

    def _read_rounds(self) -> None:
        checkpoint, planner = self.checkpoint, self._planner
        # A checkpoint may hold more than this budget allows. Its validation runs keep their share.
        limit = self.max_points - min(planner.reserved, sum(row < 0 for row in checkpoint.runs))
        designs = checkpoint.designs or [checkpoint.start]
        self._overfull = len(designs[-1]) > limit
        grids = {len(grid): grid for grid in (cut(design, limit) for design in designs)}
        held = planner.validation_points(grids[max(grids)])
        checkpoint.require_at(range(-1, -1 - len(held), -1), held)
        self._rounds = [
            _Round(grid, planner.validation_points(grid)[: len(held)]) for grid in grids.values()
        ]
        self._list_wanted()

    def _grow(self, model: SparseGridGP) -> bool:
        """Open another round, if there is room for one."""
        finer = self._planner.next_design(model)
        if len(finer) == len(model.grid):
            return False
        self.checkpoint.add_round(finer)
        self._rounds.append(_Round(finer, self._planner.validation_points(finer)))
        self._list_wanted()
        return True

    def _list_wanted(self) -> None:
        latest, runs = self._rounds[-1], self.checkpoint.runs
        self._asked = dict(zip(latest.rows, latest.points))
        self._wanted = {row: x for row, x in self._asked.items() if row not in runs}
        self._finder = None

    def _forget_fits(self) -> None:
        """Fits start from the last round's, so after any change all are made again, in order."""
        self._planner, self._history, self._finished = self._new_planner(), History(), False
        self._model: SparseGridGP | None = None

    def _is_ready(self, current: _Round) -> bool:
        runs = self.checkpoint.runs
        complete = all(row in runs for row in current.rows)
        return complete and any(runs[row].y for row in range(len(current.grid)))

    def _fit(self, current: _Round) -> SparseGridGP:
        runs, size = [self.checkpoint.runs[row] for row in current.rows], len(current.grid)
        absent = [math.nan] * (self.checkpoint.outputs or 1)
        y = torch.tensor([run.y or absent for run in runs], dtype=torch.float64)
        try:
            model, error = self._planner.fitted(current.grid, y[:size], current.held, y[size:])
        except BaseException:
            # An interrupt leaves the planner halfway through a round.
            self._forget_fits()
            raise
        self._history = model.history = replace(
            model.history or History(),
            points=[*self._history.points, len(runs)],
            errors=[*self._history.errors, error],
            failures={at: run.error for at, run in enumerate(runs) if run.y is None},
            validation_points=current.held.tolist(),
            validation_values=y[size:].squeeze(1).tolist(),
        )
        self._model = model
        return model

    def _stop_at_an_outage(self) -> None:
        runs, rounds = self.checkpoint.runs, self._rounds
        new = set(rounds[-1].rows) - set(rounds[-2].rows if len(rounds) > 1 else [])
        if not any(runs[row].y for row in range(len(rounds[0].grid))):
            failed = [row for row, run in runs.items() if run.y is None]
        elif len(new) >= STREAK and not any(runs[row].y for row in new):
            failed = [*new.union(takewhile(lambda row: runs[row].y is None, reversed(runs)))]
        else:
            return
        cause = runs[failed[0]].error
        self.forget(failed)
        raise RuntimeError(
            f"All the runs of a round failed ({cause}), which suggests an outage, so no design was "
            f"grown from them. {len(failed):,} failures were forgotten: repair the simulator, and "
            "`ask` gives their points again."
        )

    def _require_open(self) -> None:
        if self._closed:
            raise RuntimeError("This campaign is closed. Open its checkpoint in a new `Campaign`.")

    def _checked(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Points as (n, d), and values as (n, outputs)."""
        dim, outputs = self._rounds[0].grid.dim, self.checkpoint.outputs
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
