"""Fitting each round's model, choosing among candidates, and calibrating the error bars."""

import copy
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.utils.warnings import NumericalWarning
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from gpsparse._checks import smoothness_candidates
from gpsparse.fitting.fit import fit
from gpsparse.fitting.holdout import OuterChange, outer_change, spread_points
from gpsparse.fitting.objective import Objective
from gpsparse.grids.grid import SparseGrid
from gpsparse.models.gp import SparseGridGP

# Each fit starts from the last round's, so it need not be run to convergence.
_ITERATIONS = 20
# The likelihood follows the many fine points. On smooth functions, longer lengthscales than it
# chooses often predict better.
_STRETCHES = (3, 9)
# Standard deviations are multiplied by margin × (seen / expected)^power, where seen and expected
# are the sizes of the outermost blocks. The power is below one because those blocks are outermost
# for having been small.
_MARGIN, _POWER = 1.4, 0.7


class Tuner:
    """Keeps one maximum-likelihood model per candidate ν, from round to round."""

    def __init__(self, nu: Any) -> None:
        self._models: dict[float, SparseGridGP | None] = dict.fromkeys(smoothness_candidates(nu))

    def tuned(self, grid: SparseGrid, y: Tensor) -> tuple[SparseGridGP, float]:
        """The candidate with the least held-out error, calibrated, and its estimated relative error."""
        scored = [(model, outer_change(model)) for model in self._fitted(grid, y)]
        best, change = min(scored, key=_held_out_error)
        best = copy.deepcopy(best)
        best, change = min([(best, change), *_stretched(best)], key=_held_out_error)
        return best, _calibrate(best, change)

    def _fitted(self, grid: SparseGrid, y: Tensor) -> Iterator[SparseGridGP]:
        for nu, earlier in self._models.items():
            fresh = earlier is None
            model = SparseGridGP(grid, y, nu=nu, missing="ignore") if earlier is None else earlier.with_data(grid, y)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NumericalWarning)
                fit(model, max_iterations=_ITERATIONS * (1 + fresh))
            self._models[nu] = model
            yield model


def _held_out_error(candidate: tuple[SparseGridGP, OuterChange]) -> float:
    return float(candidate[1].seen.clamp_min(1e-300).log().sum())


def _stretched(fitted: SparseGridGP) -> Iterator[tuple[SparseGridGP, OuterChange]]:
    if fitted.likelihood.log_rounding.isfinite():
        return
    refined = torch.from_numpy(fitted.grid._index_set.tops > 0)
    for factor in _STRETCHES:
        model = copy.deepcopy(fitted)
        model.covar_module.base_kernel.lengthscale *= torch.where(refined, factor, 1)
        try:
            Objective(model, keep_values=True).commit()
        except NotPSDError:
            return
        yield model, outer_change(model)


@torch.no_grad()
def _calibrate(model: SparseGridGP, change: OuterChange) -> float:
    """Rescale the output scales. Gives the largest relative error that the model then expects."""
    if len(model.grid) > 1:
        ratio = (change.seen / change.expected).nan_to_num(1, 1).clamp(1e-20, 1e20)
        model.covar_module.outputscale *= _MARGIN**2 * ratio**_POWER
    posterior = model(spread_points(model.grid, 256))
    size = posterior.mean.square().mean(0)
    return float(torch.where(size > 0, posterior.variance.mean(0) / size, 0).max().sqrt())
