"""`Planner`: the statistics of a campaign, which knows nothing of files or workers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsparse.emulation import rounds
from gpsparse.emulation.calibration import ValidationPlan, calibrate
from gpsparse.emulation.tuning import Tuner, noise_variances
from gpsparse.grids.grid import SparseGrid
from gpsparse.inference.missing import MAX_MISSING
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.history import History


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
        self._room, self._planned = budget - self.reserved, 0

    def first_design(self, start: SparseGrid) -> SparseGrid:
        """The design to run before anything is known. `start` has one point."""
        return rounds.first_design(start, self._room)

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
        self._planned = self._planned or len(grid)
        model = self._tuner.tuned(grid, y)
        with torch.no_grad():
            # Calibration and refinement share this posterior, and so one factorisation.
            self._posterior = posterior_of(model)
        model.history = History(noise=noise_variances(model).sqrt().squeeze(0).tolist())
        return model, calibrate(model, self._posterior, held_x, held_y, self._planned)

    def next_design(self, model: SparseGridGP) -> SparseGrid:
        """A design that begins with the last model's. The same one ends the campaign."""
        return rounds.grown(model.grid, self._posterior, self._tuner.probe, self._room)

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
        if rounds.affordable_size(self._posterior) <= len(model.grid) < self._room:
            remarks.append(
                f"The design stopped at {len(model.grid):,} points, because at most "
                f"{MAX_MISSING:,} failed runs can be left out. Shrink the box to where the "
                "simulator works."
            )
        return remarks
