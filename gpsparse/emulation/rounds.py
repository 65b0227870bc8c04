"""`Rounds`: the state of a campaign, which both `Campaign` and `emulate` drive.

A campaign has some rounds on a sparse grid, and then some rounds of scattered points for the
learned model. Method "grid" has only the first kind, "learned" only the second, and "auto" changes
over when its runs say so.
"""

import math
import weakref
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count, takewhile
from os import PathLike
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch

from gpsparse._checks import as_float64, positive_integer, positive_per_axis
from gpsparse.emulation.checkpoint import Checkpoint, Problem, Record, Scattered
from gpsparse.emulation.error_bars import unvaried_inputs
from gpsparse.emulation.learning import Choice, FocusedPlanner, LearnedPlanner, Referee
from gpsparse.emulation.planner import Planner, cut
from gpsparse.focus import Focus
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import require_size
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.labels import by_label, labels_of
from gpsparse.inputs.space import checked_inputs
from gpsparse.learned.baseline import Differences
from gpsparse.models.gp import SparseGridGP
from gpsparse.running.calls import Run
from gpsparse.running.runner import STREAK
from gpsparse.surrogate import History, Outputs

Method = Literal["grid", "learned", "auto"]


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
    method: Method | None = None
    outputs: Any = None
    baseline: Any = None
    focus: Focus | None = None
    progress: bool = True

    def problem(self) -> Problem:
        dim = None
        if self.inputs is None:
            if self.lower is None or self.upper is None:
                raise TypeError(
                    "Either `lower` and `upper`, or `inputs`, are needed; got neither in full. "
                    "Pass distributions by keyword, as inputs={...}."
                )
            ends = as_float64(self.lower, "lower"), as_float64(self.upper, "upper")
            dim = max(end.numel() for end in ends)
        if self.method not in (None, *get_args(Method)):
            raise ValueError(
                f'`method` needs to be "grid", "learned" or "auto"; got {self.method!r}. If in '
                'doubt, use "auto".'
            )
        if not isinstance(self.focus, Focus | None):
            raise TypeError(
                "`focus` needs the result of focus.below(t), focus.above(t) or "
                f"focus.matching(observed, noise); got {self.focus!r}."
            )
        if self.focus and (self.method == "grid" or self.validation):
            raise ValueError(
                "A `focus` needs the learned model, which has no grid and no validation runs; got "
                f"method={self.method!r} and validation={self.validation}. Leave them out."
            )
        if self.method == "learned" and self.validation:
            raise ValueError(
                f'`validation` is for the sparse grid; got {self.validation} with method="learned",'
                " which cross-validates on all its runs. Leave it out."
            )
        if self.method == "auto" and self.validation == 0:
            raise ValueError(
                'method="auto" needs validation runs to judge the sparse grid by; got '
                "validation=0. Leave it out, or choose a method."
            )
        inputs = checked_inputs(dim, self.lower, self.upper, self.inputs)
        start = None
        if inputs.suits_sparse_grid or self.method == "grid":
            start = SparseGrid(inputs.dim, 0, rule=self.rule, **inputs.arguments)
        outputs = None if self.outputs is None else Outputs.checked(self.outputs)
        return Problem(inputs, outputs, start, self.name)


class _Round(NamedTuple):
    """All the points up to the end of a round. They begin with those of the round before.

    Attributes:
        grid: The sparse grid, if the campaign began with one.
        held, scattered: (k, d) the grid's validation points, and the points since it was left.
    """

    grid: SparseGrid | None
    held: Floats
    scattered: Floats

    @property
    def rows(self) -> list[int]:
        size = len(self.grid or ())
        later = range(size, size + len(self.scattered))
        return [*range(size), *range(-1, -1 - len(self.held), -1), *later]

    @property
    def points(self) -> Floats:
        on_grid = [self.grid.points.numpy()] if self.grid else []
        return np.concatenate([*on_grid, self.held, self.scattered])

    @property
    def fitted_rows(self) -> list[int]:
        """The rows that this round's model is conditioned on."""
        return self.rows if len(self.scattered) else self.rows[: len(self.grid or ())]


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
    _history: History
    # What was fitted to the runs, and that with any baseline added. None until first needed.
    _fitted: Any
    _model: Any

    def __init__(
        self,
        options: Options,
        source: str | PathLike[str] | list[Record] | None,
        retry_failed: bool = False,
    ) -> None:
        self.options, problem = options, options.problem()
        self.inputs, self.closed = problem.inputs, False
        self.max_points = positive_integer(options.max_points, "max_points")
        require_size(self.max_points, self.inputs.dim)
        self._tol = None if options.tol is None else positive_per_axis(options.tol, 1, "tol")[0]
        self._forget_fits()
        self.checkpoint = Checkpoint(source, problem)
        try:
            self._method = self._checked_method()
            if problem.outputs is not None:
                problem.outputs.require_count(
                    self.num_outputs or len(problem.outputs), "the checkpoint"
                )
                self.checkpoint.keep_labels(problem.outputs)
            self._check_focus()
            if not (self.checkpoint.designs or self.checkpoint.scattered):
                self._open_first_round()
            self._read_rounds()
            if self._differences:
                # A baseline that does not work should cost no run.
                self._differences.values(self._rounds[0].points, self.checkpoint.outputs)
            if retry_failed:
                self.checkpoint.runs = {row: run for row, run in self.runs.items() if run.y}
                self._list_wanted()
        except BaseException:
            self.close()
            raise

    def _checked_method(self) -> Method:
        given, left_the_grid = self.options.method, bool(self.checkpoint.scattered)
        if given == "grid" and left_the_grid:
            raise ValueError(
                f'method="grid" needs runs on a sparse grid; the checkpoint {self.checkpoint.path} '
                'has scattered ones. Go on with method="learned", or choose another path.'
            )
        if self.options.focus:
            return "learned"
        return given or ("learned" if left_the_grid or not self.checkpoint.start else "grid")

    def _check_focus(self) -> None:
        if self.options.focus:
            count = self.num_outputs
            outputs = self.checkpoint.outputs or (Outputs(count) if count else None)
            self.options.focus.check(self.inputs, outputs)

    def _open_first_round(self) -> None:
        start, choice = self.checkpoint.start, Choice(self._method == "learned", "")
        if self._method == "auto" and start is None:
            choice = Choice(True, "Chose the learned model, as no sparse grid suits these inputs.")
        elif self._method == "auto":
            choice = self._referee.before_any_run()
        if start is not None and (self.runs or not choice.learned):
            self.checkpoint.add_round(self._planner.first_design(start))
        else:
            self.checkpoint.add_scattered(Scattered(0, self._learner.first_points(), choice.reason))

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

    def pending(self) -> dict[int, Floats]:
        """The points that have no result, by row."""
        return {} if self._finished else dict(self._wanted)

    @property
    def runs_done(self) -> int:
        return len(self.asked) - len(self._wanted)

    def in_order(self, y: Any, argument: str) -> Any:
        """Outputs that have labels, with their columns in the campaign's order."""
        labels = self.checkpoint.outputs
        return by_label(y, labels.names, argument, named=labels.named) if labels else y

    def adopt_labels(self, y: Any) -> None:
        """Name the outputs after the first labelled values, so that later ones can be matched."""
        names = labels_of(y) if self.checkpoint.outputs is None else None
        if names and len(names) == self.num_outputs:
            with suppress(ValueError):  # Labels that repeat cannot serve as names.
                self.checkpoint.keep_labels(Outputs.checked(list(map(str, names))))

    def record(self, runs: dict[int, Run]) -> None:
        first = self.num_outputs is None
        if first and (labels := self.checkpoint.outputs):
            for values in filter(None, (run.y for run in runs.values())):
                labels.require_count(len(values), "the simulator")
        revised = not self.checkpoint.runs.keys().isdisjoint(runs)
        self.checkpoint.add_runs(runs)
        for row in runs:
            self._wanted.pop(row, None)
        if revised:
            self._forget_fits()
        if first:
            self._check_focus()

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
            try:
                self._fit(current)
                # One round's estimate can be low by chance.
                errors = self._history.errors[-2:]
                met = self._tol and len(errors) > 1 and all(error <= self._tol for error in errors)
                # A grid's first rounds are too small to have their share of the validation runs.
                measured = len(current.held) or len(current.scattered) or not self._planner.reserved
                if met and measured:
                    self._finished = True
                    self._keep_the_grid()
                elif current is self._rounds[-1]:
                    self._finished = not self._grow(current)
            except BaseException:
                # An interrupt leaves a planner halfway through a round.
                self._forget_fits()
                raise
        return self._history

    def _keep_the_grid(self) -> None:
        """A grid that has met `tol` is not left, whatever its rate."""
        if self._model is not None and self._method == "auto":
            self._amend_history(choice="Kept the sparse grid, as it met `tol`.")

    def _amend_history(self, **changes: Any) -> None:
        self._model.history = self._history = replace(self._history, **changes)

    @property
    def model(self) -> Any:
        """The fitted model of the complete rounds: a `SparseGridGP` or a `LearnedGP`."""
        if not self.advance().points:
            raise RuntimeError(
                "A model needs one finished round, in which some run worked. `tell` the results of "
                "the points that `ask` gives."
            )
        if self._model is None:
            # Rounds need only quick fits of the networks, so the full one waits until now.
            current = self._rounds[len(self._history.points) - 1]
            outputs, progress = self.checkpoint.outputs, self.options.progress
            found = self._hold(
                self._learner.model(*self._data(current), outputs, progress), current
            )
            self._amend_history(
                errors=[*self._history.errors[:-1], self._relative(found.errors[-1], current)],
                noise=found.noise,
                validation_points=[],
                validation_values=[],
            )
        return self._model

    def shortfalls(self) -> list[str]:
        """What to warn of in the finished campaign's model, apart from failed runs."""
        self.advance()
        model: Any = self._fitted
        if not isinstance(model, SparseGridGP):
            return []
        layout, messages = model.grid.layout, self._planner.remarks(model, self._history.noise)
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
        """The checkpoint's rounds, as far as this budget allows."""
        checkpoint, self._overfull = self.checkpoint, False
        nothing = np.empty((0, self.inputs.dim))
        left_at = checkpoint.scattered[0].first if checkpoint.scattered else None
        self._rounds = [] if left_at == 0 else self._grid_rounds(nothing)
        for each in checkpoint.scattered:
            last = self._rounds[-1] if self._rounds else _Round(None, nothing, nothing)
            last = self._with_all_held(last)
            room = 0 if self._overfull else self.max_points - len(last.rows)
            self._overfull = len(each.points) > room
            if room > 0:
                points = np.concatenate([last.scattered, each.points[:room]])
                self._rounds.append(last._replace(scattered=points))
        self._list_wanted()

    def _grid_rounds(self, nothing: Floats) -> list[_Round]:
        checkpoint, planner = self.checkpoint, self._planner
        assert checkpoint.start is not None, "only a problem with a grid has designs"
        # A checkpoint may hold more than this budget allows. Its validation runs keep their share.
        recorded = -min([0, *checkpoint.runs])
        limit = self.max_points - min(planner.reserved, recorded)
        designs = checkpoint.designs or [checkpoint.start]
        self._overfull = len(designs[-1]) > limit
        grids = {len(grid): grid for grid in (cut(design, limit) for design in designs)}
        held = planner.validation_points(grids[max(grids)]).numpy()
        checkpoint.require_at(range(-1, -1 - len(held), -1), held)
        # A grid that has been left needs no more validation runs, whatever the budget is now.
        most = min(len(held), recorded) if checkpoint.scattered else len(held)
        # An earlier round is complete even if it was recorded with fewer validation runs.
        *earlier, latest = grids.values()
        return [
            _Round(grid, planner.validation_points(grid).numpy()[: min(most, recorded)], nothing)
            for grid in earlier
        ] + [_Round(latest, held[:most], nothing)]

    def _with_all_held(self, current: _Round) -> _Round:
        """With any more validation runs that a call with other arguments made, so none is lost."""
        rows = takewhile(self.runs.__contains__, count(-1 - len(current.held), -1))
        return current._replace(held=np.vstack([current.held, *(self.runs[row].x for row in rows)]))

    def _grow(self, current: _Round) -> bool:
        """Open another round, if there is room for one."""
        leaving = self._model is not None and self._choice.learned
        if leaving:
            self._fitted = self._model = None
        if self.closed or self._overfull:
            return False
        if self._model is not None:
            finer = self._planner.next_design(self._fitted)
            if len(finer) == len(self._fitted.grid):
                return False
            self.checkpoint.add_round(finer)
            held = self._planner.validation_points(finer).numpy()
            self._rounds.append(current._replace(grid=finer, held=held))
        else:
            current = self._with_all_held(current)
            if not len(points := self._learner.next_points(*self._data(current))):
                return False
            choice = self._choice.reason if leaving else ""
            self.checkpoint.add_scattered(Scattered(self.checkpoint.size, points, choice))
            scattered = np.concatenate([current.scattered, points])
            self._rounds.append(current._replace(scattered=scattered))
        self._list_wanted()
        return True

    def _list_wanted(self) -> None:
        latest, runs = self._rounds[-1], self.checkpoint.runs
        self.asked = dict(zip(latest.rows, latest.points))
        self._wanted = {row: x for row, x in self.asked.items() if row not in runs}

    def _forget_fits(self) -> None:
        """Fits start from the last round's, so after any change all are made again, in order."""
        # No cycle through the planners: a campaign that is dropped gives up its lock at once.
        rounds = weakref.proxy(self)

        def labels() -> Outputs | None:
            return rounds.checkpoint.outputs

        self._planner = Planner(self.options.nu, self.options.validation, self.max_points)
        self._learner = LearnedPlanner(self.inputs, self.max_points, labels)
        self._referee = Referee(self.inputs, self.max_points, self._tol is not None)
        self._choice, baseline = Choice(False, ""), self.options.baseline
        self._differences = None if baseline is None else Differences(baseline, self.inputs)
        if focus := self.options.focus:
            self._learner = FocusedPlanner(
                self.inputs, self.max_points, focus, labels, self._differences
            )
        self._history, self._finished = History(), False
        self._fitted = self._model = None

    def _is_ready(self, current: _Round) -> bool:
        complete = all(row in self.runs for row in current.rows)
        return complete and any(self.runs[row].y for row in current.fitted_rows)

    def _values(self, current: _Round) -> Floats:
        """A round's values (n, outputs), with NaN where a run failed."""
        absent = [math.nan] * (self.num_outputs or 1)
        return np.array([self.runs[row].y or absent for row in current.rows], dtype=np.float64)

    def _data(self, current: _Round) -> tuple[Floats, Floats]:
        """What is fitted: the points (n, d), and what any baseline leaves of their values."""
        x, y = current.points, self._values(current)
        return x, self._differences(x, y, self.checkpoint.outputs) if self._differences else y

    def _relative(self, error: float, current: _Round) -> float:
        """An error relative to the size of `_data`, as one relative to the simulator's."""
        if self._differences is None:
            return error
        data = current.points, self._values(current), self.checkpoint.outputs
        return error * self._differences.error_ratio(*data)

    def _hold(self, fitted: Any, current: _Round) -> History:
        """Make this model of `_data` the campaign's, and give its own history."""
        self._fitted = self._model = fitted
        if self._differences:
            y = self._values(current)[: len(fitted.runs[1])]
            self._model = self._differences.corrected(fitted, y)
        return self._model.history

    def _fit(self, current: _Round) -> None:
        """Add a round to the history. The model is then a sparse grid's, or else left for later."""
        if current.grid is None or len(current.scattered):
            history, error = self._fit_scattered(current)
        else:
            history, error = self._fit_grid(current, current.grid)
        runs = [self.runs[row] for row in current.rows]
        self._history = replace(
            history,
            points=[*self._history.points, len(runs)],
            errors=[*self._history.errors, error],
            failures={at: run.error for at, run in enumerate(runs) if run.y is None},
        )
        if self._model is not None:
            self._model.history = self._history

    def _fit_scattered(self, current: _Round) -> tuple[History, float]:
        first = self.checkpoint.scattered[0]
        if current.grid and len(current.scattered) <= len(first.points):
            # The networks began on the grid's runs, to place this round. A replay does so too.
            before = current._replace(scattered=current.scattered[:0])
            self._learner.estimated_error(*self._data(before))
        self._fitted = self._model = None
        error = self._learner.estimated_error(*self._data(current))
        return replace(self._history, choice=first.choice), self._relative(error, current)

    def _fit_grid(self, current: _Round, grid: SparseGrid) -> tuple[History, float]:
        x, y = (torch.from_numpy(part) for part in self._data(current))
        fitted, error = self._planner.fitted(grid, y[: len(grid)], x[len(grid) :], y[len(grid) :])
        fitted.outputs = self.checkpoint.outputs
        history, error = self._hold(fitted, current), self._relative(error, current)
        held = current.held, self._values(current)[len(grid) :]
        self._choice = Choice(self._method == "learned", "")
        if self._method == "auto":
            self._choice = self._referee.after_round(self._model, *held, error)
        history = replace(
            history,
            validation_points=held[0].tolist(),
            validation_values=torch.from_numpy(held[1]).squeeze(1).tolist(),
            choice=self._choice.reason,
        )
        return history, error

    def stop_at_an_outage(self) -> None:
        """If the round that has just ended failed throughout, forget its failures and raise."""
        if self._wanted or self._finished:
            return
        runs, rounds = self.checkpoint.runs, self._rounds
        new = set(rounds[-1].rows) - set(rounds[-2].rows if len(rounds) > 1 else [])
        if not any(runs[row].y for row in rounds[0].fitted_rows):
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
