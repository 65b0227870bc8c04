"""Dimension-adaptive growth of a design."""

import math
from collections.abc import Collection, Sequence
from functools import lru_cache, partial
from itertools import compress

import numpy as np
import torch
from gpytorch.models import ExactGP

from gpsparse._checks import positive_integer
from gpsparse.core.design import VarianceReductions
from gpsparse.fitting.holdout import worked_runs
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import Block, Frontier, require_size
from gpsparse.grids.rules import Rule
from gpsparse.inference.posterior import Posterior
from gpsparse.models.conditioning import posterior_of, require_own_units

# This share of the new points ignores the fit, which cannot know about interactions that vanish on
# all the present points.
_EXPLORATION = 0.02
# A block whose surpluses vanish, as a failed run's do, counts as this fraction of a typical one.
# Otherwise nothing above it would ever be run.
_LEAST_SURPRISE = 1e-3
# A block is worth this many times less for what it unlocks than for what it holds.
_DETOUR = 3
# Leaving out k failed runs costs O(N k²): seconds at this k. Up to here they are worth making, for
# the blocks above them.
_AFFORDABLE_FAILURES = 1500


def refine(model: ExactGP, max_points: int) -> SparseGrid:
    """A larger design of at most `max_points` points in all, that begins with the model's own.

    Blocks are added greedily, by the posterior variance that they remove per point, averaged over
    the box: ∏ⱼ ∫Δⱼ(mⱼ), times how far the surpluses below the block exceed what the prior expects.
    A fiftieth of the new points go to the coarsest blocks that are left, whatever the model says.
    Once about 1,500 runs have failed, blocks next to failed ones are passed over.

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
    reductions = VarianceReductions(layout, posterior.nu, lengthscale / layout.inputs.width)
    frontier, worked = Frontier(layout.index_set), worked_runs(posterior)
    surprises = dict(zip(frontier.blocks, _surprises(posterior)))
    for block in reversed(frontier.blocks):
        # A function may vanish on a block and not on those above it, which need that block first.
        for parent in frontier.parents(block):
            unlocked = surprises[block] + reductions(block) - reductions(parent) - math.log(_DETOUR)
            surprises[parent] = max(surprises[parent], unlocked)

    def variance_removed(block: Block) -> float:
        below = [surprises[parent] for parent in frontier.parents(block)]
        surprises[block] = sum(below) / len(below)
        return reductions(block) + surprises[block] - math.log(frontier.size_of(block))

    def coarseness(block: Block) -> tuple[float, float]:
        score, depth = variance_removed(block), sum(level for _, level in block)
        cost = frontier.size_of(block) * depth * len(block) * (block not in first)
        return -cost if score > -math.inf else score, score

    explored = layout.size + int(_EXPLORATION * (budget - layout.size))
    frontier.grow(coarseness, min(explored + sum(map(frontier.size_of, first)), budget))
    # New points fail about as often as the old ones did.
    failures = layout.size - int(worked.sum())
    affordable = layout.size * _AFFORDABLE_FAILURES / failures if failures else math.inf
    frontier.grow(lambda block: (variance_removed(block),), min(affordable, budget))
    if affordable < budget:
        failed = set(compress(frontier.blocks, 2 * worked < layout.index_set.block_sizes))
        doomed = partial(_next_to, failed, layout.rules)
        frontier.grow(
            lambda block: (-math.inf if doomed(block) else variance_removed(block),), budget
        )
    return SparseGrid.from_layout(layout.with_levels(frontier.levels()))


def _surprises(posterior: Posterior) -> list[float]:
    """Per block, the log mean square of its surpluses over their prior variance."""
    index_set = posterior.layout.index_set
    squares = posterior.whitened_surpluses().square().reshape(-1, index_set.size).mean(0)
    means = index_set.block_sums(squares.cpu().numpy()) / index_set.block_sizes
    return np.log(means.clip(1e-300, 1e300) + _LEAST_SURPRISE * np.median(means)).tolist()


def _next_to(others: set[Block], rules: Sequence[Rule], block: Block) -> bool:
    """Whether, along some axis, the nearest of the blocks below this one is among `others`."""
    for at, (axis, level) in enumerate(block):
        nearest = _nearest_level(rules[axis], level)
        if block[:at] + ((axis, nearest),) * (nearest > 0) + block[at + 1 :] in others:
            return True
    return False


@lru_cache(maxsize=1024)
def _nearest_level(rule: Rule, level: int) -> int:
    node = rule.added(level)[0]
    return min(range(level), key=lambda earlier: np.abs(rule.added(earlier) - node).min())
