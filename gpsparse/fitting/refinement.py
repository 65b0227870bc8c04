"""What each block of a design adds to a model, and so which blocks to add next.

`refine` grows a design greedily. The functions after it look back instead. They take some blocks as
a mask (S,), the others being downward closed. Those blocks' part of the posterior mean is the
change from a model without them, so it is a held-out test that costs no runs. Blocks beyond the
last run that worked add nothing, which would pass for convergence, so they are never
chosen.
"""

import math
from collections.abc import Collection, Sequence
from functools import lru_cache, partial
from itertools import compress

import numpy as np
import torch
from gpytorch.models import ExactGP
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._checks import positive_integer
from gpsparse.core.design import VarianceReductions
from gpsparse.fitting.objective import OutputSummary
from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.index_set import Block, Frontier, IndexSet, Integers, require_size
from gpsparse.grids.layout import Layout
from gpsparse.grids.rules import Rule
from gpsparse.inference.posterior import Posterior
from gpsparse.models.conditioning import posterior_of, require_own_units

# This share of the new points ignores the fit, which cannot know about interactions that vanish on
# all the present points.
_EXPLORATION = 0.02
# A block whose surpluses vanish, as a failed run's do, is given this fraction of the median block's
# scale. Otherwise nothing above it would ever be run.
_LEAST_SCALE = 1e-3
# A function may vanish on a block and not on those above it, which need that block first. So a
# block is credited with the variance that one above it removed, divided by this.
_DISCOUNT = 3
# Leaving out k failed runs costs up to O(N k²), which is seconds at this k. Until then, runs that
# are likely to fail are still worth making, since they admit the blocks above them.
_AFFORDABLE_FAILURES = 1500
# From this level on, a block's scale is at least this fraction of the mean scale of the finer half
# of the levels below it. The fraction is small because a smooth function's scales fall steadily.
_FINE_LEVEL, _LEAST_OF_FINER_HALF = 7, 0.1

Blocks = NDArray[np.bool_]

# Averages over this many points, and this many random data sets, are good to about a tenth.
_POINTS, _DRAWS = 1024, 8


def refine(model: ExactGP, max_points: int) -> SparseGrid:
    """A larger design of at most `max_points` points in all, that begins with the model's own.

    Blocks are added greedily, by the posterior variance that they remove per point, averaged over
    the box: ∏ⱼ ∫Δⱼ(mⱼ), times how far the surpluses below the block exceed what the prior expects.
    A fiftieth of the new points go to the coarsest blocks that are left, whatever the model says.
    Once about 1,500 runs have failed, blocks next to failed ones come last.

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
    scales = dict(zip(frontier.blocks, _log_scales(posterior)))
    for block in reversed(frontier.blocks):
        for parent in frontier.parents(block):
            credit = scales[block] + reductions(block) - reductions(parent) - math.log(_DISCOUNT)
            scales[parent] = max(scales[parent], credit)

    def variance_removed(block: Block) -> float:
        """Its logarithm, per point. The scale that is predicted serves the blocks above too."""
        below = [_log_scale_below(block, at, scales, layout.rules) for at in range(len(block))]
        scales[block] = sum(below) / len(below)
        return reductions(block) + scales[block] - math.log(frontier.size_of(block))

    def coarseness(block: Block) -> tuple[float, float]:
        """Ranks the blocks in `first` highest, then small and shallow ones with few axes."""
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
        likely_to_fail = partial(_next_to, failed, layout.rules)
        frontier.grow(
            lambda block: (-math.inf if likely_to_fail(block) else variance_removed(block),), budget
        )
        # Those blocks may bar the way to all others, and rounds would then add a few points each.
        frontier.grow(lambda block: (variance_removed(block),), budget)
    return SparseGrid.from_layout(layout.with_levels(frontier.levels()))


def _log_scales(posterior: Posterior) -> list[float]:
    """The log of each block's *scale*: the mean square of its standardised surpluses.

    It is the factor by which the model's output scale is too small for that block. Outputs that
    vary by rounding alone are left out, as no run can resolve them.
    """
    index_set, squares = posterior.layout.index_set, posterior.whitened_surpluses().square()
    varies = OutputSummary(posterior.targets).varies.expand(squares.shape[:-1]).flatten()
    squares = squares.reshape(-1, index_set.size)
    squares = squares[varies].mean(0) if varies.any() else torch.ones_like(squares[0])
    means = index_set.block_sums(squares.cpu().numpy()) / index_set.block_sizes
    return np.log(means.clip(1e-300, 1e300) + _LEAST_SCALE * np.median(means)).tolist()


def _log_scale_below(
    block: Block, at: int, scales: dict[Block, float], rules: Sequence[Rule]
) -> float:
    """The log scale that the blocks below this one predict for it, along its axis number `at`.

    Where a level adds only a node or two, the last level may be far from a kink and show nothing of
    it. The levels that hold the last half of the nodes cover the whole axis between them.
    """
    axis, level = block[at]
    nearest = scales[_at_level(block, at, level - 1)]
    if level < _FINE_LEVEL:
        return nearest
    levels = range(_start_of_last_half(rules[axis], level), level)
    total = float(np.logaddexp.reduce([scales[_at_level(block, at, lower)] for lower in levels]))
    return max(nearest, total + math.log(_LEAST_OF_FINER_HALF / len(levels)))


def _at_level(block: Block, at: int, level: int) -> Block:
    return block[:at] + ((block[at][0], level),) * (level > 0) + block[at + 1 :]


@lru_cache(maxsize=1024)
def _start_of_last_half(rule: Rule, level: int) -> int:
    """Of the levels below this one, the first that adds only nodes of their last half."""
    nodes = rule.counts(level - 1).cumsum()
    return min(int(np.searchsorted(nodes, nodes[-1] / 2)) + 1, level - 1)


def _next_to(others: set[Block], rules: Sequence[Rule], block: Block) -> bool:
    """Whether, along some axis, the nearest of the blocks below this one is among `others`."""
    return any(
        _at_level(block, at, _nearest_level(rules[axis], level)) in others
        for at, (axis, level) in enumerate(block)
    )


@lru_cache(maxsize=1024)
def _nearest_level(rule: Rule, level: int) -> int:
    """The lower level that has the node nearest to this level's first."""
    node = rule.added(level)[0]
    return min(range(level), key=lambda earlier: np.abs(rule.added(earlier) - node).min())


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
