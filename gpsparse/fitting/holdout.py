"""What some blocks of a design add to a model: a held-out test that costs no runs.

The blocks are given as a mask (S,), and the others must be downward closed. Their part of the
posterior mean is then the change from a model without them, at the same hyperparameters.
Blocks beyond the last run that worked add nothing, which would pass for convergence, so they are
never chosen.
"""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.grids.index_set import Integers
from gpsparse.grids.layout import Layout
from gpsparse.inference.posterior import Posterior

Blocks = NDArray[np.bool_]

# Averages over this many points, and this many random data sets, are good to about a tenth.
_POINTS, _DRAWS = 1024, 8


def sobol_points(layout: Layout, count: int = _POINTS) -> Tensor:
    """Up to 1,024 fixed quasi-random points in a design's box."""
    return layout.inputs.quantiles(_sobol(layout.dim)[:count])


@lru_cache(maxsize=1)
def _sobol(dim: int) -> Tensor:
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=0)
    with torch.inference_mode(False):
        return engine.draw(_POINTS, dtype=torch.float64)


def outermost(posterior: Posterior) -> Blocks:
    """The blocks with data in them, and none above them."""
    has_data = worked_runs(posterior) > 0
    return has_data & ~posterior.layout.index_set.below(has_data)


def last_third(posterior: Posterior) -> Blocks:
    """The blocks that hold the last third of the data: the newest, in a refined design."""
    worked = worked_runs(posterior)
    informed = (worked > 0) | posterior.layout.index_set.below(worked > 0)
    return (worked.cumsum() > 2 * worked.sum() / 3) & informed


def worked_runs(posterior: Posterior) -> Integers:
    """How many points of each block have a value."""
    layout, targets = posterior.layout, posterior.targets
    failed = targets.isnan().reshape(-1, targets.shape[-1]).all(0).cpu()
    return layout.index_set.block_sums((~layout.sorted(failed[: layout.size])).long().numpy())


def seen_part(posterior: Posterior, blocks: Blocks) -> Tensor:
    """Their part of the posterior mean at `sobol_points`, (..., M)."""
    return posterior.part(blocks, sobol_points(posterior.layout))[..., 0]


@torch.no_grad()
def expected_square(posterior: Posterior, blocks: Blocks) -> Tensor:
    """The mean square of that part, (...), for draws from the prior in place of the data."""
    draws = posterior.prior_draws(_signs(posterior))
    return _mean_square(posterior, blocks, draws) * posterior.scale[..., 0, 0]


def amplification(posterior: Posterior, blocks: Blocks) -> Tensor:
    """The same, for independent errors of unit variance."""
    return _mean_square(posterior, blocks, _signs(posterior))


def _signs(posterior: Posterior) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(posterior.layout.size, _DRAWS, generator=generator)
    return draws.sign().to(posterior.residuals)


def _mean_square(posterior: Posterior, blocks: Blocks, values: Tensor) -> Tensor:
    part = posterior.part(blocks, sobol_points(posterior.layout), values)
    return part.square().mean((-2, -1))
