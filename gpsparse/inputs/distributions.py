"""One input at a time: its distribution, and the map from its values to its coordinate.

Designs and kernels never see an input's own units. They see its *coordinate*, which runs over
[-1/2, 1/2]. A `Marginal` describes one input, and chooses the two things that the coordinate needs:
a `Score`, if the map to it is not linear, and a `CoordinateDistribution`, if it is not uniform.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Set
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from gpsparse._checks import as_float64
from gpsparse.inputs.labels import by_label
from gpsparse.tables import folded, listed

Floats = NDArray[np.float64]

#: The normal scores ±REACH are the coordinates ±1/2, beyond which there are no nodes. Less than one
#: draw in a million lies further out, where simulators tend to fail.
REACH = 5.0
#: Probabilities are kept this far from 0 and 1, where quantiles and normal scores can be infinite.
LEAST_TAIL = 2.0**-53
# Beyond this normal score lies less probability than float64 can add to 1.
_LAST_SCORE = 9
# Normal scores stop here, where the tail's probability leaves the range of float64.
_LARGEST_SCORE = 38.0
# A quadrature panel is halved while its Gauss rule's error in probability, times its width, exceeds
# this. The number of passes and the panels halved in each are limited, because SciPy's distribution
# function, against which the error is measured, may itself be inexact.
_PANEL_ERROR, _PASSES, _SPLITS = 1e-15, 30, 8
# A bounded distribution counts as unbounded if its normal scores ±REACH span less than this share
# of its support.
_LEAST_SHARE = 0.25
# Rounding the outermost node to float64 may move its normal score by at most this much.
_SCORE_ERROR = 0.05

EXAMPLE = 'For example: {"load": scipy.stats.norm(9, 2), "gap": (0.1, 0.3)}.'


class Categorical:
    """An input that is a choice among levels, which have no order. Immutable.

    A table holds the levels themselves. An array, such as a simulator receives, holds each level's
    index in `levels`.

    Args:
        levels: Two or more different strings or numbers.
        probabilities: How likely each level is. By default, they are equally likely.
    """

    def __init__(self, levels: Iterable[Any], probabilities: Any = None) -> None:
        if isinstance(levels, str | Set) or not isinstance(levels, Iterable):
            raise ValueError(f'`levels` needs a list, such as ["al", "steel"]; got {levels!r}.')
        self.levels = tuple(each.item() if hasattr(each, "item") else each for each in levels)
        for level in self.levels:
            if not (isinstance(level, str) or (isinstance(level, int | float) and level == level)):
                raise ValueError(
                    f"`levels` needs strings or numbers, which can be stored; got {level!r}. "
                    "Give each choice a name, and look it up inside the simulator."
                )
        if not 2 <= len(set(self.levels)) == len(self.levels):
            raise ValueError(
                f"`levels` needs two or more levels, all different; got {listed(self.levels)}. "
                "Leave out any repeats, and any input that is fixed."
            )
        count = len(self.levels)
        given = [1 / count] * count if probabilities is None else probabilities
        given = as_float64(by_label(given, self.levels, "probabilities"), "probabilities")
        if given.shape != (count,) or not ((given > 0).all() and abs(given.sum() - 1) < 1e-6):
            raise ValueError(
                f"`probabilities` needs {count} positive numbers that sum to 1; got "
                f"{given.tolist()}. Divide them by their sum, and leave out impossible levels."
            )
        self.probabilities: tuple[float, ...] = tuple(given.tolist())

    def __repr__(self) -> str:
        unequal = len(set(self.probabilities)) > 1
        return f"Categorical({list(self.levels)}{f', {list(self.probabilities)}' * unequal})"

    def quantiles(self, fractions: Floats) -> Floats:
        """The indices of the levels, each for a stretch of [0, 1] as long as its probability."""
        return np.cumsum(self.probabilities[:-1]).searchsorted(fractions, "right").astype(float)

    def indices(self, entries: Any, name: str, *, in_table: bool) -> Floats:
        """The index of each entry of a column, ignoring case and stray spaces.

        A number is an index already, unless it is in a table and some level is a number too.
        """
        exact = {level: at for at, level in enumerate(self.levels)}
        keys = [_level_key(level) for level in self.levels]
        loose = {key: at for at, key in enumerate(keys) if keys.count(key) == 1}
        numbers_are_levels = in_table and any(isinstance(key, float) for key in keys)

        def index(entry: Any) -> float:
            found: Any
            if isinstance(entry, str) or (numbers_are_levels and isinstance(entry, Real)):
                found = exact.get(entry, loose.get(_level_key(entry)))
            else:
                found = entry if isinstance(entry, Real) else None
            if found is None or found not in range(len(keys)):
                raise ValueError(
                    f"Input {name!r} needs one of the levels {listed(self.levels)}; got {entry!r}. "
                    "A table holds the levels, and an array their indices, counted from 0."
                )
            return float(found)

        return np.vectorize(index, otypes=[np.float64])(np.asarray(entries, dtype=object))


def _level_key(level: Any) -> Any:
    """What stays the same when a level goes through a text file: 4, 4.0 and "4" have one key."""
    key = {"true": 1, "false": 0}.get(folded(level), folded(level))
    try:
        return float(key)
    except ValueError:
        return key


class CoordinateDistribution(ABC):
    """The distribution of a coordinate t. It is hashable, so that axes can share their nodes."""

    @abstractmethod
    def density(self, t: Floats) -> Floats:
        """The probability density at each coordinate."""

    @abstractmethod
    def mass(self, left: Floats, right: Floats) -> Floats:
        """The probability of each interval."""

    @abstractmethod
    def quantile(self, fraction: float) -> float:
        """The coordinate below which this fraction of the probability lies."""

    @property
    @abstractmethod
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""

    @property
    @abstractmethod
    def panels(self) -> Floats:
        """Increasing edges between which 16 Gauss points resolve the density."""

    def gauss(self, left: Floats, right: Floats, unit: tuple[Floats, Floats]) -> tuple[Floats, ...]:
        """Quadrature points and weights, (..., q), for the density on each interval, (...).

        No interval may cross the edge of a panel. An interval's weights sum to its probability,
        also where the density is infinite.

        Args:
            unit: The q points and weights of a Gauss rule on [0, 1].
        """
        points = left[..., None] + (right - left)[..., None] * unit[0]
        weights = unit[1] * np.nan_to_num(self.density(points), posinf=0).clip(min=1e-300)
        return points, weights / weights.sum(-1, keepdims=True) * self.mass(left, right)[..., None]


@dataclass(frozen=True)
class NormalCoordinate(CoordinateDistribution):
    """The coordinate of an unbounded input: its normal score, divided by 2 `REACH`."""

    def density(self, t: Floats) -> Floats:
        return np.exp(-((2 * REACH * t) ** 2) / 2) * 2 * REACH / np.sqrt(2 * np.pi)

    def mass(self, left: Floats, right: Floats) -> Floats:
        # Φ rounds to 1 in the upper tail, so an interval there is mirrored into the lower one.
        scale = np.where(left > 0, -2 * REACH, 2 * REACH)
        return np.abs(scipy.special.ndtr(scale * right) - scipy.special.ndtr(scale * left))

    def quantile(self, fraction: float) -> float:
        return scipy.special.ndtri(fraction) / (2 * REACH)

    @property
    def moments(self) -> tuple[float, float]:
        return 0.0, 1 / (2 * REACH)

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
        # The ends are set to 0 and 1: with an infinite density, rounding there loses probability.
        below = [np.where(np.abs(t) < 0.5, self._frozen.cdf(t), t > 0) for t in (left, right)]
        return (below[1] - below[0]).clip(min=0)

    def quantile(self, fraction: float) -> float:
        return float(self._frozen.ppf(fraction))

    @cached_property
    def moments(self) -> tuple[float, float]:
        return float(self._frozen.mean()), float(self._frozen.std())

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
    """The map from an input x to its normal score z = Φ⁻¹(F(x)).

    Args:
        given: The input's frozen distribution.
        mean_angle: If x is an angle in radians, the middle of the turn on which F runs from 0 to 1.
    """

    def __init__(self, given: Any, mean_angle: float | None = None) -> None:
        self._given, self._mean_angle = given, mean_angle

    def values(self, z: Floats) -> Floats:
        """F⁻¹(Φ(z)), through the survival function in the upper tail."""
        tail = scipy.special.ndtr(-np.abs(z))
        return np.where(z > 0, self._given.isf(tail), self._given.ppf(tail))

    def __call__(self, x: Floats) -> Floats:
        """The inverse of `values`."""
        if self._mean_angle is not None:
            x = x - math.tau * np.round((x - self._mean_angle) / math.tau)
        with np.errstate(all="ignore"):
            below, above = self._given.cdf(x), self._given.sf(x)
        tail = np.minimum(below, above).clip(min=0)
        z = scipy.special.ndtri(tail) * np.where(below > above, -1, 1)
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
    """The map from a log-uniform input x to a z that is linear in log(x − loc).

    z is ∓`REACH` at the ends of the support. The methods are those of `NormalScore`.
    """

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


#: A map from an input to 2 `REACH` times its coordinate.
Score = NormalScore | LogScore


class Marginal:
    """One input, built from the plain data that files hold: {"name", "family", "parameters"}.

    The family is the name of a continuous one in `scipy.stats`, or "categorical", or None for a
    uniform input with the parameters "lower" and "upper".

    Attributes:
        given: The frozen distribution, the `Categorical`, or the (lower, upper) pair.
        support: The least and greatest values that the input can take.
        lower, upper: The values at coordinates ∓1/2: the support if that is bounded, and
            otherwise those of the normal scores ∓`REACH`.
        coordinate: The distribution of the coordinate; None for a pair or a `Categorical`.
        score: The map to the coordinate; None if that is linear.
    """

    def __init__(self, spec: dict[str, Any]) -> None:
        self.spec, self.name = spec, spec["name"]
        family, parameters = spec["family"], spec["parameters"]
        self.coordinate: CoordinateDistribution | None = None
        self.score: Score | None = None
        self.support: tuple[float, ...]
        if family is None:
            self.given: Any = (parameters["lower"], parameters["upper"])
            self.lower, self.upper = self.support = self.given
            if not -math.inf < self.lower < self.upper < math.inf:
                raise self._invalid(f"finite ends with lower < upper; got {self.given}")
        elif family == "categorical":
            self.given = Categorical(**parameters)
            self.lower, self.upper = self.support = 0.0, len(self.given.levels) - 1.0
        elif isinstance(getattr(scipy.stats, family, None), scipy.stats.rv_continuous):
            self.given = getattr(scipy.stats, family)(**parameters)
            self._choose_coordinate(family, parameters)
        else:
            raise self._invalid(f"a continuous family of scipy.stats; got {family!r}")

    def _choose_coordinate(self, family: str, parameters: dict[str, float]) -> None:
        # SciPy's von Mises has no ends, though its distribution function holds for one turn only.
        is_angle, loc, scale = family == "vonmises", parameters["loc"], parameters["scale"]
        normal = NormalScore(self.given, loc if is_angle and scale == 1 else None)
        with np.errstate(all="ignore"):
            self.support = tuple(map(float, self.given.support()))
            self.lower, self.upper = normal.values(np.array([-REACH, REACH])).tolist()
        if not (-math.inf < self.lower < self.upper < math.inf and self.support[0] < math.inf):
            raise self._invalid(f"valid parameters for scipy.stats.{family}; got {parameters}")
        if family in ("loguniform", "reciprocal"):
            self.lower, self.upper = self.support
            self.coordinate = BoundedCoordinate("uniform", ())
            self.score = LogScore(self.lower, self.upper, loc)
        elif self.upper - self.lower >= _LEAST_SHARE * (self.support[1] - self.support[0]):
            self.lower, self.upper = self.support
            shapes = tuple(parameters[key] for key in _shape_names(self.given.dist))
            self.coordinate = BoundedCoordinate(family, shapes)
        else:
            self.coordinate, self.score = NormalCoordinate(), None if family == "norm" else normal
            ends = normal(np.array([self.lower, self.upper]))
            if not np.allclose(ends, [-REACH, REACH], rtol=0, atol=_SCORE_ERROR):
                raise self._invalid(
                    f"tails that float64 can resolve; those of {family} with {parameters} are too "
                    "short for their distance from 0. Leave out `loc`, and add it inside `f`"
                )
        if is_angle and scale != 1:
            self.support = loc - math.pi * scale, loc + math.pi * scale
        self._normal = normal

    def _invalid(self, need: str) -> ValueError:
        return ValueError(f"Input {self.name!r} needs {need}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Marginal, (self.spec,)

    def quantiles(self, fractions: Floats) -> Floats:
        """The values below which these fractions of the probability lie."""
        if isinstance(self.given, Categorical):
            return self.given.quantiles(fractions)
        if self.coordinate is None:
            return self.lower + (self.upper - self.lower) * fractions
        return self.given.ppf(fractions.clip(LEAST_TAIL, 1 - LEAST_TAIL))

    def at_scores(self, z: Floats) -> Floats:
        """The values F⁻¹(Φ(z)) that have these normal scores."""
        if self.coordinate is None:
            return self.quantiles(scipy.special.ndtr(z))
        if self.spec["family"] == "norm":
            return self.spec["parameters"]["loc"] + self.spec["parameters"]["scale"] * z
        return self._normal.values(z.clip(-_LAST_SCORE, _LAST_SCORE))

    def normal_scores(self, x: Floats) -> Floats:
        """The inverse of `at_scores`. A level has the score of the middle of its probability."""
        if self.coordinate is not None:
            return self._normal(x).clip(-_LAST_SCORE, _LAST_SCORE)
        if isinstance(self.given, Categorical):
            chances = np.array(self.given.probabilities)
            return scipy.special.ndtri(chances.cumsum() - chances / 2)[x.astype(int)]
        fractions = (x - self.lower) / (self.upper - self.lower)
        return scipy.special.ndtri(fractions.clip(LEAST_TAIL, 1 - LEAST_TAIL))


def _shape_names(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def spec_of(name: Any, given: Any) -> dict[str, Any]:
    """A user's input as a `Marginal`'s plain data, the same however its arguments were spelled."""

    def invalid(need: str, found: str, remedy: str = EXAMPLE) -> ValueError:
        return ValueError(f"Input {name!r} needs {need}; got {found}. {remedy}")

    def numbers(values: Any, count: int, need: str) -> list[float]:
        try:
            return as_float64(values, name).reshape(count).tolist()
        except (ValueError, RuntimeError):
            raise invalid(need, repr(values)) from None

    if not isinstance(name, str):
        raise invalid("a string as its name", f"a {type(name).__name__}")
    name = str(name)
    if isinstance(given, Categorical):
        choices = {"levels": list(given.levels), "probabilities": list(given.probabilities)}
        return {"name": name, "family": "categorical", "parameters": choices}
    family: Any = getattr(given, "dist", given)
    if isinstance(family, scipy.stats.rv_discrete):
        remedy = "For a choice among a few values, use Categorical(values, probabilities)."
        raise invalid("a continuous distribution", f"the discrete {family.name}", remedy)
    if family is None or not isinstance(family, scipy.stats.rv_continuous):
        need = "a (lower, upper) pair, a Categorical, or a frozen univariate SciPy distribution"
        ends = dict(zip(("lower", "upper"), numbers(given, 2, need)))
        return {"name": name, "family": None, "parameters": ends}
    known: Any = getattr(scipy.stats, family.name, None)
    if type(family) is not type(known):
        remedy = "Fit one of those, or take a normal input and transform it inside `f`."
        need = "one of the families that scipy.stats names, so that it can be stored as data"
        raise invalid(need, f"a {type(family).__name__}", remedy)
    if family is given:
        raise invalid("a frozen distribution", f"the family {family.name} without parameters")
    keys = [*_shape_names(family), "loc", "scale"]
    values = {"loc": 0, "scale": 1} | dict(zip(keys, given.args)) | given.kwds
    parameters = {key: numbers(values[key], 1, f"one number as `{key}`")[0] for key in keys}
    if family.name == "uniform":
        return spec_of(name, (parameters["loc"], parameters["loc"] + parameters["scale"]))
    return {"name": name, "family": family.name, "parameters": parameters}
