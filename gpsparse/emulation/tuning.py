"""Fitting each round's model, and choosing its ν."""

import copy
import math
import warnings
from typing import Any

from gpytorch.utils.warnings import NumericalWarning
from torch import Tensor

from gpsparse._checks import smoothness_candidates
from gpsparse.axes.matern import MARKOV_SMOOTHNESS
from gpsparse.fitting.fit import fit
from gpsparse.fitting.holdout import outermost, seen_part
from gpsparse.grids.grid import SparseGrid
from gpsparse.models.conditioning import posterior_of
from gpsparse.models.gp import SparseGridGP

# Each fit starts from the last round's, so it need not be run to convergence.
_ITERATIONS = 20
# Beyond this many points, only the best ν and its neighbours are tried.
_SETTLED = 300
# A unit more of ν is preferred unless its held-out error is this many times larger, because that
# error is the one before the outermost blocks, and a smoother kernel gains more from them.
_SMOOTH_BONUS = 1.35


class Tuner:
    """Keeps one maximum-likelihood model per candidate ν, from round to round."""

    def __init__(self, nu: Any) -> None:
        self._candidates = self._tried = sorted(set(smoothness_candidates(nu)))
        self._models: dict[float, SparseGridGP] = {}

    def tuned(self, grid: SparseGrid, y: Tensor) -> SparseGridGP:
        """A copy of the candidate that the outermost blocks change least.

        The likelihood is a poorer judge of ν, because it follows the many fine points.
        """

        def log_error(nu: float) -> float:
            posterior = posterior_of(self._fitted(nu, grid, y))
            sizes = seen_part(posterior, outermost(posterior)).norm(dim=-1)
            bonus = min(nu, max(MARKOV_SMOOTHNESS)) * math.log(_SMOOTH_BONUS)
            return float(sizes.clamp_min(1e-300).log().mean()) - bonus

        best = min(self._tried, key=log_error)
        if len(grid) > _SETTLED:
            position = self._candidates.index(best)
            self._tried = self._candidates[max(position - 1, 0) : position + 2]
        return copy.deepcopy(self._models[best])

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
