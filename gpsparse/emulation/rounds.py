"""`Rounds`: the state of a campaign, which both `Campaign` and `emulate` drive."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import takewhile
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsparse._checks import as_float64, positive_integer, positive_per_axis
from gpsparse.emulation.checkpoint import Checkpoint, Record
from gpsparse.emulation.error_bars import unvaried_inputs
from gpsparse.emulation.planner import Planner, cut
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import require_size
from gpsparse.inputs.distributions import Floats
from gpsparse.models.gp import SparseGridGP
from gpsparse.running.calls import Run
from gpsparse.running.runner import STREAK
from gpsparse.surrogate import History


@dataclass(frozen=True)
class Options:
    """The arguments of `emulate` that say what to model and how, as the user gave them."""

    lower: Any
    upper: Any
    max_points: Any
    inputs: Any
    tol: Any
    nu: Any
    rule: Any
    validation: Any
    name: str | None

    def start(self) -> SparseGrid:
        """The design of one point, which carries the inputs and the rule."""
        dim = None
        if self.inputs is None:
            if self.lower is None or self.upper is None:
                raise TypeError(
                    "Either `lower` and `upper`, or `inputs`, are needed; got neither in full. "
                    "Pass distributions by keyword, as inputs={...}."
                )
            ends = as_float64(self.lower, "lower"), as_float64(self.upper, "upper")
            dim = max(end.numel() for end in ends)
        return SparseGrid(
            dim, 0, lower=self.lower, upper=self.upper, inputs=self.inputs, rule=self.rule
        )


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


class Rounds:
    """Which runs are wanted, which are done, and the model of the rounds that are complete.

    A point is known by its row: 0, 1, ... in the design, and −1, −2, ... for validation runs. This
    is the `Ledger` of a `Runner`.

    Args:
        source: A checkpoint file, or the records of one, or None.

    Attributes:
        asked: Every point of the rounds so far, by row. A new round replaces this dictionary.
    """

    _finished: bool

    def __init__(
        self,
        options: Options,
        source: str | PathLike[str] | list[Record] | None,
        retry_failed: bool = False,
    ) -> None:
        self.options, start = options, options.start()
        self.inputs, self.closed = start.layout.inputs, False
        self.max_points = positive_integer(options.max_points, "max_points")
        require_size(self.max_points, start.dim)
        self._tol = None if options.tol is None else positive_per_axis(options.tol, 1, "tol")[0]
        self._forget_fits()
        self.checkpoint = Checkpoint(source, start, options.name)
        try:
            if not self.checkpoint.designs:
                self.checkpoint.add_round(self._planner.first_design(start))
            self._read_rounds()
            if retry_failed:
                self.checkpoint.runs = {row: run for row, run in self.runs.items() if run.y}
                self._list_wanted()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.closed = True
        self.checkpoint.close()

    @property
    def runs(self) -> dict[int, Run]:
        return self.checkpoint.runs

    @property
    def num_outputs(self) -> int | None:
        return self.checkpoint.num_outputs

    @property
    def suspects(self) -> set[int]:
        return self.checkpoint.suspects

    def set_suspects(self, rows: Iterable[int]) -> None:
        self.checkpoint.set_suspects(rows)

    @property
    def finished(self) -> bool:
        """Whether the budget is spent or `tol` is met, as of the last `advance`."""
        return self._finished

    @property
    def model(self) -> SparseGridGP:
        """The fitted model of the complete rounds."""
        self.advance()
        if self._model is None:
            raise RuntimeError(
                "A model needs one finished round, in which some run worked. `tell` the results of "
                "the points that `ask` gives."
            )
        return self._model

    def pending(self) -> dict[int, Floats]:
        """The points that have no result, by row."""
        return {} if self._finished else dict(self._wanted)

    @property
    def runs_done(self) -> int:
        return len(self.asked) - len(self._wanted)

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
                self._finished = self.closed or self._overfull or not self._grow(model)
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
        return repr(self.inputs.names[axis] if self.inputs.distributions else axis)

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
        self.asked = dict(zip(latest.rows, latest.points))
        self._wanted = {row: x for row, x in self.asked.items() if row not in runs}

    def _forget_fits(self) -> None:
        """Fits start from the last round's, so after any change all are made again, in order."""
        self._planner = Planner(self.options.nu, self.options.validation, self.max_points)
        self._history, self._finished = History(), False
        self._model: SparseGridGP | None = None

    def _is_ready(self, current: _Round) -> bool:
        runs = self.checkpoint.runs
        complete = all(row in runs for row in current.rows)
        return complete and any(runs[row].y for row in range(len(current.grid)))

    def _fit(self, current: _Round) -> SparseGridGP:
        runs, size = [self.checkpoint.runs[row] for row in current.rows], len(current.grid)
        absent = [math.nan] * (self.num_outputs or 1)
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

    def stop_at_an_outage(self) -> None:
        """If the round that has just ended failed throughout, forget its failures and raise."""
        if self._wanted or self._finished:
            return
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
