"""How much posterior variance a block removes, on average over the inputs."""

import math

import numpy as np
import scipy.special
import torch
from linear_operator.utils.errors import NotPSDError

from gpsparse.core.cholesky import axis_factor
from gpsparse.grids.growth import Block
from gpsparse.grids.layout import Layout


class Gains:
    """log ∏ⱼ ∫Δⱼ(mⱼ) / ∫Δⱼ(0) for any block, from one-dimensional factors built as needed."""

    def __init__(
        self, layout: Layout, nu: tuple[float, ...], relative_lengthscale: np.ndarray
    ) -> None:
        self._rules, self._nu, self._lengthscale = layout.rules, nu, relative_lengthscale
        self._tables = [np.zeros(1) for _ in nu]
        # Gauss points crowd towards the ends, where most of the variance is.
        points, weights = scipy.special.roots_sh_legendre(256)
        self._points, self._weights = torch.from_numpy(points - 0.5), torch.from_numpy(weights)

    def __call__(self, block: Block) -> float:
        for axis, level in block:
            if level >= len(self._tables[axis]):
                self._tables[axis] = self._table(axis, level)
        return sum(self._tables[axis][level] for axis, level in block)

    def _table(self, axis: int, level: int) -> np.ndarray:
        """The gains of levels 0 to `level` or beyond; −∞ for one that cannot be used."""
        rule, ahead = self._rules[axis], level
        # A table costs about the same up to 16 nodes, and doubling keeps the rebuilds few.
        while ahead < rule.max_level and rule.counts(ahead + 1).sum() <= 16 + 2 * level:
            ahead += 1
        for top in dict.fromkeys((ahead, level)):
            try:
                axes = axis_factor(rule, top, self._nu[axis], float(self._lengthscale[axis])).axes
            except NotPSDError:
                continue
            (increments,) = axes.variance_increments(axes.locate(self._points[:, None]))
            gains = (increments[:-1] @ self._weights).clamp_min(1e-300).log().numpy()
            return gains - gains[0]
        return np.append(self._tables[axis], -math.inf)
