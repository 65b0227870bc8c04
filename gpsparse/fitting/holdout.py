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

from gpsparse.grids.index_set import IndexSet, Integers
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


def finest_nodes(index_set: IndexSet, axis: int, share: float) -> Blocks:
    """The blocks that use any of this share of an axis's nodes, counted from the last."""
    nodes = index_set.axis_sizes[axis, index_set.levels[:, axis]]
    return nodes > (1 - share) * nodes.max()


def worked_runs(posterior: Posterior) -> Integers:
    """How many points of each block have a value."""
    layout, targets = posterior.layout, posterior.targets
    failed = targets.isnan().reshape(-1, targets.shape[-1]).all(0).cpu()
    return layout.index_set.block_sums((~layout.sorted(failed[: layout.size])).long().numpy())


def seen_part(posterior: Posterior, blocks: Blocks) -> Tensor:
    """Their part of the posterior mean at `sobol_points`, (..., M)."""
    return posterior.part(blocks, sobol_points(posterior.layout))[..., 0]


def amplification(posterior: Posterior, blocks: Blocks) -> Tensor:
    """The mean square of that part, (...), if the data were independent errors of unit variance."""
    generator = torch.Generator().manual_seed(0)
    errors = torch.randn(posterior.layout.size, _DRAWS, generator=generator).sign()
    part = posterior.part(blocks, sobol_points(posterior.layout), errors.to(posterior.residuals))
    return part.square().mean((-2, -1))
