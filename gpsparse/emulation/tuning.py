"""Fitting each round's model, choosing among candidates, and calibrating the error bars."""

import copy
import math
import warnings
from typing import Any

import torch
from gpytorch.utils.warnings import NumericalWarning
from torch import Tensor

from gpsparse._checks import smoothness_candidates
from gpsparse.fitting.fit import fit
from gpsparse.fitting.holdout import OuterChange, outer_change, spread_points
from gpsparse.grids.grid import SparseGrid
from gpsparse.models.gp import SparseGridGP

# Each fit starts from the last round's, so it need not be run to convergence.
_ITERATIONS = 20
# Beyond this many points, only the best ν and its neighbours are tried.
_SETTLED = 300
# Standard deviations are multiplied by margin × (seen / expected)^power, where seen and expected
# are the sizes of the outermost blocks. The power is below one because those blocks are outermost
# for having been small.
_MARGIN, _POWER = 1.4, 0.7
# The error is taken to be at least this fraction of the change in the last round.
_LEAST_REMAINDER = 0.2


class Tuner:
    """Keeps one maximum-likelihood model per candidate ν, from round to round."""

    def __init__(self, nu: Any) -> None:
        self._candidates = self._tried = sorted(set(smoothness_candidates(nu)))
        self._models: dict[float, SparseGridGP] = {}
        self._last_mean: Tensor | None = None

    def tuned(self, grid: SparseGrid, y: Tensor) -> tuple[SparseGridGP, float]:
        """The candidate with the least held-out error, calibrated, and its estimated error.

        The likelihood is a poorer judge of ν, because it follows the many fine points.
        """
        changes = {nu: outer_change(self._fitted(nu, grid, y)) for nu in self._tried}
        best = min(changes, key=lambda nu: float(changes[nu].seen.clamp_min(1e-300).log().sum()))
        if len(grid) > _SETTLED:
            position = self._candidates.index(best)
            self._tried = self._candidates[max(position - 1, 0) : position + 2]
        model = copy.deepcopy(self._models[best])
        _calibrate(model, changes[best])
        return model, self._estimated_error(model)

    @torch.no_grad()
    def _estimated_error(self, model: SparseGridGP) -> float:
        """The largest relative error of an output: what the model expects, or its last change."""
        if len(model.grid) == 1:
            return math.inf
        posterior = model(spread_points(model.grid, 256))
        squares = posterior.variance.mean(0)
        if self._last_mean is not None:
            moved = (posterior.mean - self._last_mean).square().mean(0)
            squares = torch.maximum(squares, _LEAST_REMAINDER**2 * moved)
        self._last_mean, size = posterior.mean, posterior.mean.square().mean(0)
        return float(torch.where(size > 0, squares / size, 0).max().sqrt())

    def _fitted(self, nu: float, grid: SparseGrid, y: Tensor) -> SparseGridGP:
        if earlier := self._models.get(nu):
            model = earlier.with_data(grid, y)
        else:
            model = SparseGridGP(grid, y, nu=nu, missing="ignore")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)
            fit(model, max_iterations=_ITERATIONS * (1 if earlier else 2))
        self._models[nu] = model
        return model


@torch.no_grad()
def _calibrate(model: SparseGridGP, change: OuterChange) -> None:
    if len(model.grid) > 1:
        ratio = (change.seen / change.expected).nan_to_num(1, 1).clamp(1e-20, 1e20)
        model.covar_module.outputscale *= _MARGIN**2 * ratio**_POWER
