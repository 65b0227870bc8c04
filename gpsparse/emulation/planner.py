"""`Planner`: the statistics of a campaign, which knows nothing of files or workers."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsparse.emulation.error_bars import LEAST_RUNS, ValidationPlan, calibrate, unvaried_inputs
from gpsparse.emulation.tuning import Tuner, noise_variances
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import Block, Simplex
from gpsparse.inference.posterior import Posterior
from gpsparse.inference.solver import MAX_MISSING
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import SparseGridGP
from gpsparse.refinement import refined
from gpsparse.surrogate import History

# Each round multiplies the design's size by 1.3 up to 1,000 points, and by 1.5 after that. Smaller
# rounds adapt sooner but need more fits, which pays while the fits are cheap.
_EARLY_GROWTH, _EARLY_POINTS, _GROWTH = 1.3, 1000, 1.5
# With thousands of failed runs a fit takes a minute, which is not worth it for a round that adds
# less than this share of the design.
_LEAST_ROUND = 0.05


class Planner:
    """Fits each round's model, and chooses the next design.

    `fitted` is called once for each round, in order, also when a checkpoint is replayed. It may
    therefore keep state, but must be deterministic. The designs that it is given need not be this
    planner's own: a checkpoint may hold another release's.

    Attributes:
        reserved: The part of the budget that the design leaves to validation runs.
    """

    def __init__(self, nu: Any, validation: int | None, budget: int) -> None:
        self._tuner, self._validation = Tuner(nu), ValidationPlan(validation, budget)
        self.reserved = self._validation.reserved
        self._room = budget - self.reserved

    def first_design(self, start: SparseGrid) -> SparseGrid:
        """The design to run before anything is known. `start` has one point."""
        to_vary_all = 1 + sum(rule.count(min(1, rule.max_level)) for rule in start.layout.rules)
        return first_design(start, self._validation.room(needed=to_vary_all))

    def validation_points(self, grid: SparseGrid) -> Tensor:
        """The points, (k, d), that go with a design: the start of one fixed sequence."""
        return self._validation.points_beside(grid)

    def fitted(
        self, grid: SparseGrid, y: Tensor, held_x: Tensor, held_y: Tensor
    ) -> tuple[SparseGridGP, float]:
        """A calibrated model in eval mode, and its estimated relative error.

        Args:
            y: (N, outputs), with NaN in the rows of failed runs.
            held_x, held_y: The validation runs, (k, d) and (k, outputs), likewise.
        """
        self._worked = held_y.isfinite().all(1)
        held = held_x[self._worked], held_y[self._worked]
        model = self._tuner.tuned(grid, y, held if self._worked.sum() >= LEAST_RUNS else None)
        with torch.no_grad():
            # Calibration and refinement share this posterior, and so one factorisation.
            self._posterior = posterior_of(model)
        model.history = History(noise=noise_variances(model).sqrt().squeeze(0).tolist())
        return model, calibrate(model, self._posterior, *held)

    def next_design(self, model: SparseGridGP) -> SparseGrid:
        """A design that begins with the last model's. The same one ends the campaign."""
        return grown(model.grid, self._posterior, self._tuner.probe, self._room)

    def remarks(self, model: SparseGridGP) -> list[str]:
        """What the user should be warned of about the final model."""
        remarks, levels = [], np.atleast_1d(model.history.noise if model.history else 0)
        if levels.any():
            size = f"of standard deviation about {levels.max():.2g}"
            if len(levels) > 1:
                count = f"{np.count_nonzero(levels)} of its {len(levels)}"
                size = f"in {count} outputs, the largest {size}"
            remarks.append(
                f"The simulator has noise {size}. The model smooths it, with a Gaussian "
                "likelihood, and `model.history.noise` holds the level. A tighter solver "
                "tolerance may remove it."
            )
        made, worked = len(self._worked), int(self._worked.sum())
        # An input that never varied has a sterner warning of its own.
        if worked < LEAST_RUNS and not unvaried_inputs(model):
            cause = f"only {worked} of {made} worked" if made else "there were none"
            remarks.append(
                "The error bars and `history.errors` are not validated, and can be far too small. "
                f"That takes {LEAST_RUNS} validation runs, which the model is not fitted to; "
                f"{cause}. Raise `max_points` or `validation`."
            )
        if affordable_size(self._posterior) <= len(model.grid) < self._room:
            remarks.append(
                f"The design stopped at {len(model.grid):,} points, because at most "
                f"{MAX_MISSING:,} failed runs can be left out. Shrink the box to where the "
                "simulator works."
            )
        return remarks


def _with_levels(grid: SparseGrid, *levels: np.ndarray) -> SparseGrid:
    return SparseGrid.from_layout(grid.layout.with_levels(np.concatenate(levels)))


def first_design(start: SparseGrid, budget: int) -> SparseGrid:
    """Three nodes on every axis, and every pair of axes if that fits a third of the budget."""
    rule, dim = start.layout.rules[0], start.dim
    pairs = Simplex(2, np.ones(dim), np.zeros(dim))
    if 3 * pairs.count(rule, budget)[0] <= budget and rule.max_level >= 2:
        return _with_levels(start, pairs.levels())
    top = min(2 if len(rule.nodes(min(rule.max_level, 1))) < 3 else 1, rule.max_level)
    rows = min(dim, budget)  # Later axes could not fit.
    along_axes = (level * np.eye(rows, dim, dtype=np.int16) for level in range(1, top + 1))
    return cut(_with_levels(start, start.layout.index_set.levels, *along_axes), budget)


def cut(grid: SparseGrid, budget: int) -> SparseGrid:
    """The leading blocks that fit the budget."""
    index_set = grid.layout.index_set
    return _with_levels(grid, index_set.levels[index_set.block_sizes.cumsum() <= budget])


def affordable_size(posterior: Posterior) -> float:
    """How large a design may grow before its failed runs could be too many to leave out."""
    layout, failed = posterior.layout, posterior.targets.isnan().view(-1, posterior.layout.size)[0]
    # The next round may fail twice as often as the newest runs did, but at most always.
    rate = min(2 * float(layout.sorted(failed)[2 * layout.size // 3 :].double().mean()), 1)
    room = (MAX_MISSING - int(failed.sum())) / rate if rate else math.inf
    return layout.size + (room if room > _LEAST_ROUND * layout.size else 0)


def grown(grid: SparseGrid, posterior: Posterior, probe: list[Block], budget: int) -> SparseGrid:
    """The next round's design, `probe` first, within the budget. The same if nothing more fits."""
    size, budget = len(grid), int(min(budget, affordable_size(posterior)))
    if size >= budget:
        return grid
    growth = _EARLY_GROWTH if size < _EARLY_POINTS else _GROWTH
    step = max(size * growth, size + 8)
    while True:
        # A last round that would be small joins this one.
        step = budget if step * growth**0.5 > budget else step
        finer = refined(posterior, int(step), probe)
        if len(finer) > size or step == budget:
            return finer
        step *= growth
