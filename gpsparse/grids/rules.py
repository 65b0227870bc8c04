"""Rules: the nested sets of nodes along one axis, as coordinates in [-1/2, 1/2].

A user names one of four rules or lists their own nodes, and `as_rule` turns either into a `Rule`.
`rule_for` then adapts it to an input's distribution. Stored designs hold a rule's name and not its
nodes, so the nodes of a named rule must never change.
"""

import heapq
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpsparse._checks import as_float64
from gpsparse.inputs.distributions import CoordinateDistribution, Floats, NormalCoordinate

# The most nodes on an axis whose kernel matrix is factorised densely, as a weighted rule's is.
_MOST_NODES = 2049


class Rule(ABC):
    """A sequence of nested node sets that starts with one node."""

    name: str
    max_level: int
    #: Whether the nodes are evenly spaced, with each level halving the spacing.
    bisects = False

    @abstractmethod
    def added(self, level: int) -> NDArray[np.float64]:
        """The nodes that `level` adds, in increasing order."""

    def count(self, level: int) -> int:
        """How many nodes `level` adds."""
        return len(self.added(level))

    def require_level(self, level: int) -> None:
        """Refuse a level that this rule does not have."""
        if level > self.max_level:
            raise ValueError(
                f"The design needs level {level} on an axis; the {self.name} rule stops at level "
                f"{self.max_level}. Lower the level, or use a rule with more levels."
            )

    def counts(self, top: int) -> NDArray[np.int64]:
        """How many nodes each of the levels 0, ..., top adds."""
        self.require_level(top)
        return np.array([self.count(level) for level in range(top + 1)])

    def size(self, top: int) -> int:
        """How many nodes there are up to level `top`."""
        return sum(map(self.count, range(top + 1)))

    def nodes(self, top: int) -> NDArray[np.float64]:
        """All nodes up to level `top`, coarse to fine."""
        return np.concatenate([self.added(level) for level in range(top + 1)])

    @property
    def spec(self) -> str | list[list[float]]:
        """Plain data from which `as_rule` rebuilds this rule."""
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return as_rule, (self.spec,)


class UniformRule(Rule):
    """The paper's rule: level m adds the 2^m odd multiples of 2^-(m+1). Never on the boundary."""

    name = "uniform"
    max_level = 50
    bisects = True

    def count(self, level: int) -> int:
        return 2**level

    def added(self, level: int) -> NDArray[np.float64]:
        return (np.arange(2**level) + 0.5) / 2**level - 0.5


class BoundaryRule(Rule):
    """The centre, then both ends, then the midpoints of all gaps."""

    name = "boundary"
    max_level = 50
    bisects = True

    def count(self, level: int) -> int:
        return level + 1 if level < 2 else 2 ** (level - 1)

    def added(self, level: int) -> NDArray[np.float64]:
        if level == 1:
            return np.array([-0.5, 0.5])
        return UniformRule().added(max(level - 1, 0))


class PairsRule(Rule):
    """The centre, then one symmetric pair a level, so that a design can grow in small steps."""

    name = "pairs"
    max_level = 127

    def count(self, level: int) -> int:
        return 2 if level else 1

    def added(self, level: int) -> NDArray[np.float64]:
        if level == 0:
            return np.zeros(1)
        radius = _pair_radii(self.max_level)[level - 1]
        return np.array([-radius, radius])


@cache
def _pair_radii(count: int) -> list[float]:
    """How far each pair is from the centre: four fixed distances, then halves of the widest gap.

    Gaps are measured after the map asin(1.99 t), which makes nodes ten times as dense at
    the ends, where interpolation errors are largest, as at the centre.
    """
    radii = [0.39, 0.2, 0.48, 0.3]
    edges = [math.asin(1.99 * radius) for radius in (0.0, *sorted(radii), 0.5)]
    gaps = [(round(left - right, 12), left, right) for left, right in pairwise(edges)]
    heapq.heapify(gaps)
    while len(radii) < count:
        width, left, right = heapq.heappop(gaps)
        middle = (left + right) / 2
        # Rounding makes the nodes, which stored designs rely on, the same on every platform.
        radii.append(round(math.sin(middle) / 1.99, 6))
        heapq.heappush(gaps, (width / 2, left, middle))
        heapq.heappush(gaps, (width / 2, middle, right))
    return radii


class LejaRule(Rule):
    """One Leja node a level. Every block is then one run, so interactions are cheap to test."""

    name = "leja"
    max_level = 254

    def count(self, level: int) -> int:
        return 1

    def added(self, level: int) -> NDArray[np.float64]:
        return np.array([_leja_nodes(self.max_level + 1)[level]])


@cache
def _leja_nodes(count: int) -> list[float]:
    """The first nodes. Each maximises (1 − 4t²)^¼ ∏ᵢ |t − tᵢ| over the multiples of 10⁻⁴.

    The first is off the centre, where a simulator with a symmetry has its zeros and cusps.
    """
    candidates = np.arange(-4999, 5000) / 10_000
    scores, nodes = np.log1p(-4 * candidates**2) / 4, [0.05]
    while len(nodes) < count:
        scores += np.log(np.abs(candidates - nodes[-1]).clip(min=1e-300))
        nodes.append(float(candidates[scores.argmax()]))
    return nodes


class CustomRule(Rule):
    """A user's own nodes: one list per level, of that level's new nodes or of all so far."""

    name = "custom"

    def __init__(self, levels: Sequence[Any]) -> None:
        example = "For example: [[0], [-0.4, 0.4], [-0.2, 0.2]]."
        self._added: list[NDArray[np.float64]] = []
        seen = np.zeros(0)
        for level, given in enumerate(levels):
            nodes = np.sort(as_float64(given, "rule").detach().cpu().numpy().ravel())
            if not (np.abs(nodes) <= 0.5).all():
                raise ValueError(
                    f"`rule` needs nodes in [-0.5, 0.5]; got {nodes.tolist()} at level {level}. "
                    "Rescale them: `lower` and `upper` map that interval to your units."
                )
            if np.isin(seen, nodes).all():
                nodes = nodes[~np.isin(nodes, seen)]
            seen = np.sort(np.concatenate([seen, nodes]))
            if len(nodes) == 0 or (np.diff(seen) < 1e-9).any():
                raise ValueError(
                    f"`rule` needs each level to add distinct new nodes; level {level} adds none, "
                    f"or repeats some earlier nodes but not all. {example}"
                )
            self._added.append(nodes)
        if not self._added or len(self._added[0]) != 1:
            got = len(self._added[0]) if self._added else 0
            raise ValueError(f"`rule` needs exactly one node at level 0; got {got}. {example}")
        self.max_level = len(self._added) - 1

    def added(self, level: int) -> NDArray[np.float64]:
        return self._added[level]

    @property
    def spec(self) -> list[list[float]]:
        return [nodes.tolist() for nodes in self._added]


NAMED_RULES = {rule.name: rule for rule in (UniformRule(), BoundaryRule(), PairsRule(), LejaRule())}

RuleLike = str | Sequence[Any] | Rule


def as_rule(rule: RuleLike) -> Rule:
    """Look a rule up by name, or build one from nested lists of nodes."""
    if isinstance(rule, Rule):
        return rule
    if isinstance(rule, str) and rule in NAMED_RULES:
        return NAMED_RULES[rule]
    if isinstance(rule, list | tuple):
        return CustomRule(rule)
    raise ValueError(
        f"`rule` needs one of {list(NAMED_RULES)}, or a list of the nodes of each level; "
        f"got {rule!r}."
    )


class WeightedRule(Rule):
    """A distribution's weighted Leja nodes, as many to a level as another rule has.

    Each maximises √density(t) (1 − 4t²)^¼ ∏ᵢ |t − tᵢ| over the multiples of 10⁻⁴. For a uniform
    density that is the "leja" rule, which likewise starts a little off the median.
    """

    def __init__(self, base: Rule, distribution: CoordinateDistribution) -> None:
        self._base, self._distribution, self.name = base, distribution, f"weighted {base.name}"
        self._ends = np.cumsum([0, *base.counts(base.max_level)])
        self.max_level = int((self._ends[1:] <= _MOST_NODES).sum()) - 1
        self._candidates = t = np.arange(-4999, 5000) / 10_000
        masses = distribution.mass(t - 5e-5, t + 5e-5)
        # The floor of 1e-12 keeps rounding in tiny probabilities from deciding where nodes go.
        self._scores = np.log(masses + 1e-12) / 2 + np.log1p(-4 * t**2) / 4
        self._nodes = [float(t[np.abs(t - distribution.quantile(0.55)).argmin()])]

    def count(self, level: int) -> int:
        return self._base.count(level)

    def added(self, level: int) -> Floats:
        nodes, scores = self._nodes, self._scores
        if len(nodes) < self._ends[level + 1]:
            # The sequence starts afresh and runs twice as far, so that it is seldom rebuilt.
            nodes = nodes[:1]
            while len(nodes) < 2 * self._ends[level + 1]:
                scores = scores + np.log(np.abs(self._candidates - nodes[-1]).clip(min=1e-300))
                nodes.append(float(self._candidates[scores.argmax()]))
            self._nodes = nodes
        return np.sort(nodes[self._ends[level] : self._ends[level + 1]])

    @property
    def spec(self) -> str | list[list[float]]:
        return self._base.spec

    def __reduce__(self) -> tuple[Any, ...]:
        return rule_for, (self._base, self._distribution)


@lru_cache(1024)
def rule_for(base: Rule, distribution: CoordinateDistribution | None) -> Rule:
    """The nodes of an axis with this distribution, if the user asked for `base`.

    Axes with one distribution share one rule, and so are factorised together.
    """
    if distribution is None or base.name not in NAMED_RULES:
        return base
    return (
        WeightedRule(base, distribution)
        if isinstance(distribution, NormalCoordinate) or base.name == "leja"
        else base
    )
