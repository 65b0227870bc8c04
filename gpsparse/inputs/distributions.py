"""The distribution of an input's coordinate, and the maps from an input to that coordinate."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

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

# Normal scores stop here, where the tail's probability leaves the range of float64.
_LARGEST_SCORE = 38.0


class CoordinateDistribution(ABC):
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
        """Increasing edges between which 16 Gauss points resolve the density."""

    def gauss(self, left: Floats, right: Floats, unit: tuple[Floats, Floats]) -> tuple[Floats, ...]:
        """Points and weights, (..., q), on intervals (...) within panels, from a rule on [0, 1].

        Each interval's weights sum to its probability, also where the density is infinite.
        """
        points = left[..., None] + (right - left)[..., None] * unit[0]
        weights = unit[1] * np.nan_to_num(self.density(points), posinf=0).clip(min=1e-300)
        return points, weights / weights.sum(-1, keepdims=True) * self.mass(left, right)[..., None]


@dataclass(frozen=True)
class NormalCoordinate(CoordinateDistribution):
    """The distribution of a normal score over 2 `REACH`."""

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
class BoundedCoordinate(CoordinateDistribution):
    """A family of `scipy.stats` with these shape parameters, and its support at [-1/2, 1/2]."""

    family: str
    shapes: tuple[float, ...]

    @cached_property
    def _frozen(self) -> Any:
        family = getattr(scipy.stats, self.family)
        lower, upper = family.support(*self.shapes)
        return family(*self.shapes, loc=-0.5 - lower / (upper - lower), scale=1 / (upper - lower))

    def __reduce__(self) -> tuple[Any, ...]:
        return BoundedCoordinate, (self.family, self.shapes)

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


class NormalScore:
    """z = Φ⁻¹(F(x)), for a frozen distribution."""

    def __init__(self, given: Any) -> None:
        self._given = given

    def values(self, z: Floats) -> Floats:
        """F⁻¹(Φ(z)), through the survival function in the upper tail."""
        tail = scipy.special.ndtr(-np.abs(z))
        return np.where(z > 0, self._given.isf(tail), self._given.ppf(tail))

    def __call__(self, x: Floats) -> Floats:
        """The inverse of `values`."""
        with np.errstate(all="ignore"):
            below, above = self._given.cdf(x), self._given.sf(x)
        z = scipy.special.ndtri(np.minimum(below, above)) * np.where(below > above, -1, 1)
        return z.clip(-_LARGEST_SCORE, _LARGEST_SCORE)

    def slopes(self, x: Floats) -> Floats:
        """dz/dx, which is the density over that of the score."""
        z = self(x)
        with np.errstate(all="ignore"):
            slopes = np.exp(self._given.logpdf(x) + z**2 / 2) * math.sqrt(2 * math.pi)
        return np.where(np.abs(z) >= _LARGEST_SCORE, 0, slopes)

    def curvatures(self, x: Floats) -> Floats:
        """d²z/dx², to about 8 digits: SciPy has no derivative of a density."""
        # This step balances the difference's truncation and rounding.
        left, right = (self.values(self(x) + step) for step in (-1e-4, 1e-4))
        with np.errstate(all="ignore"):
            change = (self.slopes(right) - self.slopes(left)) / 2e-4
            return np.nan_to_num(change * self.slopes(x), posinf=0, neginf=0)


class LogScore:
    """z is linear in log(x − loc), and ∓`REACH` at the ends of a support."""

    def __init__(self, lower: float, upper: float, loc: float) -> None:
        low, high = (math.log(end - loc) for end in (lower, upper))
        self._support, self._loc = (lower, upper), loc
        self._centre, self._rate = (low + high) / 2, 2 * REACH / (high - low)

    def values(self, z: Floats) -> Floats:
        return (self._loc + np.exp(self._centre + z / self._rate)).clip(*self._support)

    def __call__(self, x: Floats) -> Floats:
        return self._rate * (np.log(self._distance(x)) - self._centre)

    def slopes(self, x: Floats) -> Floats:
        return self._rate / self._distance(x)

    def curvatures(self, x: Floats) -> Floats:
        return -self._rate / self._distance(x) ** 2

    def _distance(self, x: Floats) -> Floats:
        return x.clip(*self._support) - self._loc


Score = NormalScore | LogScore
