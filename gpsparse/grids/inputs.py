"""Named inputs with distributions: checking them, storing them, and choosing their coordinates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from gpsparse._checks import as_float64
from gpsparse.grids.laws import REACH, BoundedLaw, Floats, Law, NormalLaw
from gpsparse.grids.scores import LogScore, NormalScore, Score

# A bounded law whose scores ±REACH span less than this share of its support counts as unbounded.
_LEAST_SHARE = 0.25
# The score of the outermost node may be this far off after rounding the node to float64.
_SCORE_ERROR = 0.05
_EXAMPLE = 'For example: {"load": scipy.stats.norm(9, 2), "gap": (0.1, 0.3)}.'


class Input:
    """One input, from plain data: {"name", "family", "parameters"}.

    The family is a continuous one of `scipy.stats`, or None for the parameters "lower" and "upper".

    Attributes:
        given: The frozen distribution, or the pair.
        support: The ends of the support.
        lower, upper: The values at coordinates ∓1/2: the support if that is bounded, and
            otherwise those of the normal scores ∓`REACH`.
        law: The law of that coordinate; None if it is uniform.
        score: The map to 2 `REACH` times that coordinate; None if it is linear in the input.
    """

    def __init__(self, spec: dict[str, Any]) -> None:
        self.spec, self.name = spec, spec["name"]
        family, parameters = spec["family"], spec["parameters"]
        self.law: Law | None = None
        self.support: tuple[float, ...]
        self.score: Score | None = None
        if family is None:
            self.given: Any = (parameters["lower"], parameters["upper"])
            self.lower, self.upper = self.support = self.given
            if not -math.inf < self.lower < self.upper < math.inf:
                raise self._invalid(f"finite ends with lower < upper; got {self.given}")
            return
        if not isinstance(getattr(scipy.stats, family, None), scipy.stats.rv_continuous):
            raise self._invalid(f"a continuous family of scipy.stats; got {family!r}")
        self.given = getattr(scipy.stats, family)(**parameters)
        normal = NormalScore(self.given)
        with np.errstate(all="ignore"):
            self.support = tuple(map(float, self.given.support()))
            self.lower, self.upper = normal.values(np.array([-REACH, REACH])).tolist()
        if not (-math.inf < self.lower < self.upper < math.inf and self.support[0] < math.inf):
            raise self._invalid(f"valid parameters for scipy.stats.{family}; got {parameters}")
        if family in ("loguniform", "reciprocal"):
            self.law, (self.lower, self.upper) = BoundedLaw("uniform", ()), self.support
            self.score = LogScore(self.lower, self.upper, parameters["loc"])
            return
        if self.upper - self.lower >= _LEAST_SHARE * (self.support[1] - self.support[0]):
            shapes = tuple(parameters[key] for key in _shape_names(self.given.dist))
            self.law, (self.lower, self.upper) = BoundedLaw(family, shapes), self.support
            return
        self.law, self.score = NormalLaw(), None if family == "norm" else normal
        ends = normal(np.array([self.lower, self.upper]))
        if not np.allclose(ends, [-REACH, REACH], rtol=0, atol=_SCORE_ERROR):
            raise self._invalid(
                f"tails that float64 can resolve; those of {family} with {parameters} are too "
                "short for their distance from 0. Leave out `loc`, and add it inside `f`"
            )

    def _invalid(self, need: str) -> ValueError:
        return ValueError(f"Input {self.name!r} needs {need}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Input, (self.spec,)

    def quantiles(self, fractions: Floats) -> Floats:
        if self.law is None:
            return self.lower + (self.upper - self.lower) * fractions
        return self.given.ppf(fractions.clip(2**-53, 1 - 2**-53))


def checked_inputs(inputs: Any) -> tuple[Input, ...]:
    """From a user's mapping of names to frozen distributions or (lower, upper) pairs."""
    if not isinstance(inputs, Mapping) or not inputs:
        raise ValueError(
            "`inputs` needs a mapping from names to distributions or (lower, upper) pairs; got "
            f"{inputs!r}. {_EXAMPLE}"
        )
    return tuple(Input(_spec(name, given)) for name, given in inputs.items())


def _shape_names(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def _spec(name: Any, given: Any) -> dict[str, Any]:
    """Plain data that is the same however the arguments were spelled."""

    def refusal(need: str, found: str, remedy: str = _EXAMPLE) -> ValueError:
        return ValueError(f"Input {name!r} needs {need}; got {found}. {remedy}")

    def numbers(values: Any, count: int, need: str) -> list[float]:
        try:
            return as_float64(values, name).reshape(count).tolist()
        except (ValueError, RuntimeError):
            raise refusal(need, repr(values)) from None

    if not isinstance(name, str):
        raise refusal("a string as its name", f"a {type(name).__name__}")
    name = str(name)
    family: Any = getattr(given, "dist", given)
    if isinstance(family, scipy.stats.rv_discrete):
        remedy = "Make one model for each of its values."
        raise refusal("a continuous distribution", f"the discrete {family.name}", remedy)
    if family is None or not isinstance(family, scipy.stats.rv_continuous):
        need = "a frozen univariate distribution of scipy.stats, or a (lower, upper) pair"
        ends = dict(zip(("lower", "upper"), numbers(given, 2, need)))
        return {"name": name, "family": None, "parameters": ends}
    known: Any = getattr(scipy.stats, family.name, None)
    if type(family) is not type(known):
        remedy = "Fit one of those, or take a normal input and transform it inside `f`."
        need = "one of the families that scipy.stats names, so that it can be stored as data"
        raise refusal(need, f"a {type(family).__name__}", remedy)
    if family is given:
        raise refusal("a frozen distribution", f"the family {family.name} without parameters")
    keys = [*_shape_names(family), "loc", "scale"]
    values = {"loc": 0, "scale": 1} | dict(zip(keys, given.args)) | given.kwds
    parameters = {key: numbers(values[key], 1, f"one number as `{key}`")[0] for key in keys}
    if family.name == "uniform":
        return _spec(name, (parameters["loc"], parameters["loc"] + parameters["scale"]))
    return {"name": name, "family": family.name, "parameters": parameters}
