"""Dimension-adaptive growth of a design."""

import math
from collections.abc import Collection

import numpy as np
import torch
from gpytorch.models import ExactGP

from gpsparse._checks import positive_integer
from gpsparse.core.gains import Gains
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.growth import Block, Frontier
from gpsparse.grids.index_set import require_size
from gpsparse.inference.posterior import Posterior
from gpsparse.models.conditioning import posterior_of, require_own_units

# This share of the new points ignores the fit, which cannot know about interactions that vanish on
# all the present points.
_EXPLORATION = 0.02
# A block whose surpluses happen to vanish counts as this fraction of a typical one.
_LEAST_SURPRISE = 1e-3
# A block is worth this many times less for what it unlocks than for what it holds.
_DETOUR = 3


def refine(model: ExactGP, max_points: int) -> SparseGrid:
    """A larger design of at most `max_points` points in all, that begins with the model's own.

    Blocks are added greedily, by the posterior variance that they remove per point, averaged over
    the box: ∏ⱼ ∫Δⱼ(mⱼ), times how far the surpluses below the block exceed what the prior expects.
    A fiftieth of the new points go to the coarsest blocks that are left, whatever the model says.

    Fit the model first. Then run the simulator at `finer.points[len(grid):]`, and pass all values
    to `model.with_data(finer, y)`. If no further block fits, the design comes back as it is.
    """
    require_own_units(model, "input_transform")
    with torch.no_grad():
        posterior = posterior_of(model)
    size, budget = posterior.layout.size, positive_integer(max_points, "max_points")
    if budget < size:
        raise ValueError(
            "`max_points` counts the old points too, so it needs to be at least "
            f"{size:,}; got {budget:,}. Pass len(grid) plus the number of new runs."
        )
    require_size(budget, posterior.layout.dim)
    return refined(posterior, budget)


@torch.no_grad()
def refined(posterior: Posterior, budget: int, first: Collection[Block] = ()) -> SparseGrid:
    """`refine`, for a posterior and a checked budget. Any blocks in `first` go before the rest."""
    layout = posterior.layout
    lengthscale = posterior.lengthscale.reshape(-1, layout.dim).amin(0).cpu().numpy()
    gains = Gains(layout, posterior.nu, lengthscale / layout.box.width)
    frontier = Frontier(layout.index_set)
    surprises = dict(zip(frontier.blocks, _surprises(posterior)))
    for block in reversed(frontier.blocks):
        # A function may vanish on a block and not on those above it, which need that block first.
        for parent in frontier.parents(block):
            unlocked = surprises[block] + gains(block) - gains(parent) - math.log(_DETOUR)
            surprises[parent] = max(surprises[parent], unlocked)

    def variance_removed(block: Block) -> float:
        below = [surprises[parent] for parent in frontier.parents(block)]
        surprises[block] = sum(below) / len(below)
        return gains(block) + surprises[block] - math.log(frontier.size_of(block))

    def coarseness(block: Block) -> tuple[float, float]:
        score, depth = variance_removed(block), sum(level for _, level in block)
        cost = frontier.size_of(block) * depth * len(block) * (block not in first)
        return -cost if score > -math.inf else score, score

    explored = layout.size + int(_EXPLORATION * (budget - layout.size))
    frontier.grow(coarseness, min(explored + sum(map(frontier.size_of, first)), budget))
    frontier.grow(lambda block: (variance_removed(block),), budget)
    return SparseGrid.from_layout(layout.with_levels(frontier.levels()))


def _surprises(posterior: Posterior) -> list[float]:
    """Per block, the log mean square of its surpluses over their prior variance."""
    index_set = posterior.layout.index_set
    squares = posterior.whitened_surpluses().square().reshape(-1, index_set.size).mean(0)
    means = index_set.block_sums(squares.cpu().numpy()) / index_set.block_sizes
    return np.log(means.clip(1e-300, 1e300) + _LEAST_SURPRISE * np.median(means)).tolist()
