"""The law of an axis's own coordinate, and the nodes that suit it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from gpsparse.grids.rules import NAMED_RULES, Rule

Floats = NDArray[np.float64]

#: The normal scores ±REACH are the coordinates ±1/2, beyond which there are no nodes. Less than one
#: draw in a million lies further out, where simulators tend to fail.
REACH = 5.0
# Beyond this normal score lies less probability than float64 can add to 1.
_LAST_SCORE = 9
# A panel is halved while its Gauss rule's error in probability, times its width, exceeds this.
_PANEL_ERROR = 1e-15
# Each pass halves at most this many panels, as a distribution function may itself be inexact.
_SPLITS, _PASSES = 8, 30
# Dense factors take no more nodes on an axis.
_MOST_NODES = 2049


class Law(ABC):
    """A distribution that is not uniform on [-1/2, 1/2]. Hashable, and equal if it is the same."""

    @abstractmethod
    def density(self, t: Floats) -> Floats: ...

    @abstractmethod
    def mass(self, left: Floats, right: Floats) -> Floats:
        """The probability of each interval."""

    @abstractmethod
    def quantile(self, fraction: float) -> float: ...

    @property
    @abstractmethod
    def panels(self) -> Floats:
        """Increasing edges that span the law, between which 16 Gauss points resolve its density."""

    def gauss(self, left: Floats, right: Floats, unit: tuple[Floats, Floats]) -> tuple[Floats, ...]:
        """Points and weights, (..., q), on intervals (...) within panels, from a rule on [0, 1].

        Each interval's weights sum to its probability, also where the density is infinite.
        """
        points = left[..., None] + (right - left)[..., None] * unit[0]
        weights = unit[1] * np.nan_to_num(self.density(points), posinf=0).clip(min=1e-300)
        return points, weights / weights.sum(-1, keepdims=True) * self.mass(left, right)[..., None]


@dataclass(frozen=True)
class NormalLaw(Law):
    """The law of a normal score over 2 `REACH`."""

    def density(self, t: Floats) -> Floats:
        return np.exp(-((2 * REACH * t) ** 2) / 2) * 2 * REACH / np.sqrt(2 * np.pi)

    def mass(self, left: Floats, right: Floats) -> Floats:
        # Mirroring the upper tail keeps its digits.
        scale = np.where(left > 0, -2 * REACH, 2 * REACH)
        return np.abs(scipy.special.ndtr(scale * right) - scipy.special.ndtr(scale * left))

    def quantile(self, fraction: float) -> float:
        return scipy.special.ndtri(fraction) / (2 * REACH)

    @property
    def panels(self) -> Floats:
        return np.linspace(-_LAST_SCORE, _LAST_SCORE, 7) / (2 * REACH)


@dataclass(frozen=True)
class BoundedLaw(Law):
    """A family of `scipy.stats` with these shape parameters, and its support at [-1/2, 1/2]."""

    family: str
    shapes: tuple[float, ...]

    @cached_property
    def _frozen(self) -> Any:
        family = getattr(scipy.stats, self.family)
        lower, upper = family.support(*self.shapes)
        return family(*self.shapes, loc=-0.5 - lower / (upper - lower), scale=1 / (upper - lower))

    def __reduce__(self) -> tuple[Any, ...]:
        return BoundedLaw, (self.family, self.shapes)

    def density(self, t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._frozen.pdf(t)

    def mass(self, left: Floats, right: Floats) -> Floats:
        # Rounding at an end with infinite density would lose real probability.
        below = [np.where(np.abs(t) < 0.5, self._frozen.cdf(t), t > 0) for t in (left, right)]
        return (below[1] - below[0]).clip(min=0)

    def quantile(self, fraction: float) -> float:
        return float(self._frozen.ppf(fraction))

    @cached_property
    def panels(self) -> Floats:
        edges, (points, weights) = np.linspace(-0.5, 0.5, 5), scipy.special.roots_sh_legendre(16)
        for _ in range(_PASSES):
            left, width = edges[:-1], np.diff(edges)
            estimates = self.density(left[:, None] + width[:, None] * points) @ weights * width
            errors = np.abs(estimates - self.mass(left, edges[1:])) * width
            worst = np.argsort(-errors)[: min(_SPLITS, (errors > _PANEL_ERROR).sum())]
            if not len(worst):
                break
            edges = np.union1d(edges, left[worst] + width[worst] / 2)
        return edges


class WeightedRule(Rule):
    """A law's weighted Leja nodes, as many to a level as another rule has.

    Each maximises √density(t) (1 − 4t²)^¼ ∏ᵢ |t − tᵢ| over the multiples of 10⁻⁴. For a uniform law
    that is the "leja" rule, which likewise starts a little off the median.
    """

    def __init__(self, base: Rule, law: Law) -> None:
        self._base, self._law, self.name = base, law, f"weighted {base.name}"
        self._ends = np.cumsum([0, *base.counts(base.max_level)])
        self.max_level = int((self._ends[1:] <= _MOST_NODES).sum()) - 1
        self._candidates = t = np.arange(-4999, 5000) / 10_000
        masses = law.mass(t - 5e-5, t + 5e-5)
        # Masses near 1e-16 are rounding, which must not decide nodes that stored designs rely on.
        self._scores = np.log(masses + 1e-12) / 2 + np.log1p(-4 * t**2) / 4
        self._nodes = [float(t[np.abs(t - law.quantile(0.55)).argmin()])]

    def count(self, level: int) -> int:
        return self._base.count(level)

    def added(self, level: int) -> Floats:
        nodes, scores = self._nodes, self._scores
        if len(nodes) < self._ends[level + 1]:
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
        return rule_for, (self._base, self._law)


@lru_cache(1024)
def rule_for(base: Rule, law: Law | None) -> Rule:
    """The nodes of an axis with this law, if the user asked for `base`.

    Axes with one law share one rule, and so are factorised together.
    """
    if law is None or base.name not in NAMED_RULES:
        return base
    return WeightedRule(base, law) if isinstance(law, NormalLaw) or base.name == "leja" else base
