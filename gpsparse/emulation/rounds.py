"""The design of each round of `emulate`."""

import math

import numpy as np

from gpsparse.grids.grid import SparseGrid
from gpsparse.grids.growth import Block
from gpsparse.grids.simplex import Simplex
from gpsparse.inference.missing import MAX_MISSING
from gpsparse.inference.posterior import Posterior
from gpsparse.refinement import refined

# Smaller rounds adapt sooner, and cost more fits. That pays while the fits are cheap.
_EARLY_GROWTH, _EARLY_POINTS, _GROWTH = 1.3, 1000, 1.5
# With thousands of failures a fit takes a minute, which a round smaller than this is not worth.
_LEAST_ROUND = 0.05


def _with_levels(grid: SparseGrid, *levels: np.ndarray) -> SparseGrid:
    return SparseGrid.from_layout(grid.layout.with_levels(np.concatenate(levels)))


def first_design(start: SparseGrid, budget: int) -> SparseGrid:
    """Three nodes on every axis, and every pair of axes if that fits a third of the budget."""
    rule, dim = start.layout.rules[0], start.dim
    pairs = Simplex(2, np.ones(dim), np.zeros(dim))
    if 3 * pairs.count(rule, budget)[0] <= budget and rule.max_level >= 2:
        return _with_levels(start, pairs.levels())
    top = min(2 if len(rule.nodes(min(rule.max_level, 1))) < 3 else 1, rule.max_level)
    along_axes = (level * np.eye(dim, dtype=np.int16) for level in range(1, top + 1))
    return cut(_with_levels(start, start.layout.index_set.levels, *along_axes), budget)


def cut(grid: SparseGrid, budget: int) -> SparseGrid:
    """The leading blocks that fit the budget."""
    index_set = grid.layout.index_set
    return _with_levels(grid, index_set.levels[index_set.block_sizes.cumsum() <= budget])


def affordable_size(posterior: Posterior) -> float:
    """How large a design may grow before its failed runs could be too many to leave out."""
    layout, failed = posterior.layout, posterior.targets.isnan().view(-1, posterior.layout.size)[0]
    # The next round may fail twice as often as the newest runs did, but at most always.
    rate = min(2 * float(layout.sorted(failed)[2 * layout.size // 3 :].double().mean()), 1)
    room = (MAX_MISSING - int(failed.sum())) / rate if rate else math.inf
    return layout.size + (room if room > _LEAST_ROUND * layout.size else 0)


def grown(grid: SparseGrid, posterior: Posterior, probe: list[Block], budget: int) -> SparseGrid:
    """The next round's design, `probe` first, within the budget. The same if nothing more fits."""
    size, budget = len(grid), int(min(budget, affordable_size(posterior)))
    if size >= budget:
        return grid
    growth = _EARLY_GROWTH if size < _EARLY_POINTS else _GROWTH
    step = max(size * growth, size + 8)
    while True:
        # A last round that would be small joins this one.
        step = budget if step * growth**0.5 > budget else step
        finer = refined(posterior, int(step), probe)
        if len(finer) > size or step == budget:
            return finer
        step *= growth
