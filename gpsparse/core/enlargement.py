"""A larger design that holds nearly all of what a design leaves unknown."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpsparse.axes.factors import MAX_DENSE_NODES
from gpsparse.core.design import best_blocks
from gpsparse.core.gains import Gains
from gpsparse.grids.growth import Block, Frontier
from gpsparse.grids.index_set import IndexSet
from gpsparse.grids.layout import Floats, Layout
from gpsparse.grids.rules import CustomRule, Rule

# Growth stops at this many times the points, or, if that is more, at this many new ones: so few
# cost little beside the axes' own basis functions.
_GROWTH, _FEW_POINTS = 4, 2000
# A few blocks can hold nearly all of the mean variance, and little of that in the quiet places.
# So growth goes on to this many times the points, and this many new ones, in any case.
_LEAST_GROWTH, _LEAST_POINTS = 2, 300


class Enlargement(NamedTuple):
    """A design whose sorted rows begin with another's.

    Attributes:
        left_out: Its mean posterior variance, as a share of the other's.
    """

    layout: Layout
    left_out: float


def enlarge(
    layout: Layout,
    nu: tuple[float, ...],
    relative_lengthscale: Floats,
    left_out: float,
    most_nodes: float = math.inf,
) -> Enlargement:
    """Add the best blocks until only the share `left_out` of the variance remains, within limits.

    Each axis is first lengthened on its own account. On a line of runs only that axis has any
    variance, however little it adds to the mean over the box.

    Args:
        most_nodes: No axis grows beyond this.
    """
    rules = [_continued(rule) for rule in layout.rules]
    layout = replace(layout, index_set=IndexSet(layout.index_set.levels, rules), order=None)
    gains, frontier = Gains(layout, nu, relative_lengthscale), Frontier(layout.index_set)
    whole, first = gains.left_by(layout.index_set), gains.first()

    def gain(block: Block) -> float:
        fits = all(rules[axis].size(level) <= most_nodes for axis, level in block)
        return gains(block) if fits else -math.inf

    for axis, top in enumerate(layout.tops.tolist()):
        goal, rule = left_out * gains.increments(axis, top)[-1], rules[axis]
        for level in range(top + 1, rule.max_level + 1):
            if gain(((axis, level),)) == -math.inf:
                break
            frontier.add(((axis, level),))
            if gains.increments(axis, level)[-1] <= goal or rule.size(level) > 2 * rule.size(top):
                break
    added = frontier.blocks[len(layout.index_set.levels) :]
    left = whole - first * sum(math.exp(gains(block)) for block in added)
    budget = max(_GROWTH * layout.size, layout.size + _FEW_POINTS)
    least = max(_LEAST_GROWTH * layout.size, layout.size + _LEAST_POINTS)
    for block in best_blocks(frontier, gain, layout, budget):
        left -= first * math.exp(gains(block))
        if left <= left_out * whole and frontier.size >= least:
            break
    return Enlargement(layout.with_levels(frontier.levels()), max(left / whole, 0) if whole else 0)


@lru_cache(maxsize=64)
def _continued(rule: Rule) -> Rule:
    """The rule, followed by levels that halve every gap: a design may have used up its own."""
    if rule.bisects:
        return rule
    levels = [rule.added(level) for level in range(rule.max_level + 1)]
    while 2 * len(edges := np.union1d(np.concatenate(levels), [-0.5, 0.5])) <= MAX_DENSE_NODES:
        wide = np.diff(edges) > 1e-8  # `CustomRule` needs distinct nodes.
        levels.append(((edges[1:] + edges[:-1]) / 2)[wide])
    return CustomRule(levels)
