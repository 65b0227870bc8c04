"""`Inputs`: the names, bounds and distributions of a simulator's inputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy
import torch
from torch import Tensor

from gpsparse._checks import as_float64, as_points, per_axis, positive_integer
from gpsparse.inputs.distributions import (
    REACH,
    BoundedCoordinate,
    CoordinateDistribution,
    Floats,
    LogScore,
    NormalCoordinate,
    NormalScore,
    Score,
)
from gpsparse.inputs.labels import by_label, labels_of

# A bounded distribution counts as unbounded if its normal scores ±REACH span less than this share
# of its support.
_LEAST_SHARE = 0.25
# The score of the outermost node may be this far off after rounding the node to float64.
_SCORE_ERROR = 0.05
_EXAMPLE = 'For example: {"load": scipy.stats.norm(9, 2), "gap": (0.1, 0.3)}.'


class Marginal:
    """One input, from plain data: {"name", "family", "parameters"}.

    The family is a continuous one of `scipy.stats`, or None for the parameters "lower" and "upper".

    Attributes:
        given: The frozen distribution, or the pair.
        support: The ends of the support.
        lower, upper: The values at coordinates ∓1/2: the support if that is bounded, and
            otherwise those of the normal scores ∓`REACH`.
        coordinate: The distribution of its coordinate (see `Inputs`); None if that is uniform.
        score: The map to 2 `REACH` times that coordinate; None if it is linear in the input.
    """

    def __init__(self, spec: dict[str, Any]) -> None:
        self.spec, self.name = spec, spec["name"]
        family, parameters = spec["family"], spec["parameters"]
        self.coordinate: CoordinateDistribution | None = None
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
            self.coordinate, (self.lower, self.upper) = (
                BoundedCoordinate("uniform", ()),
                self.support,
            )
            self.score = LogScore(self.lower, self.upper, parameters["loc"])
            return
        if self.upper - self.lower >= _LEAST_SHARE * (self.support[1] - self.support[0]):
            shapes = tuple(parameters[key] for key in _shape_names(self.given.dist))
            self.coordinate, (self.lower, self.upper) = (
                BoundedCoordinate(family, shapes),
                self.support,
            )
            return
        self.coordinate, self.score = (
            NormalCoordinate(),
            None if family == "norm" else normal,
        )
        ends = normal(np.array([self.lower, self.upper]))
        if not np.allclose(ends, [-REACH, REACH], rtol=0, atol=_SCORE_ERROR):
            raise self._invalid(
                f"tails that float64 can resolve; those of {family} with {parameters} are too "
                "short for their distance from 0. Leave out `loc`, and add it inside `f`"
            )

    def _invalid(self, need: str) -> ValueError:
        return ValueError(f"Input {self.name!r} needs {need}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Marginal, (self.spec,)

    def quantiles(self, fractions: Floats) -> Floats:
        """The values below which these fractions of the probability lie."""
        if self.coordinate is None:
            return self.lower + (self.upper - self.lower) * fractions
        return self.given.ppf(fractions.clip(2**-53, 1 - 2**-53))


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


class Inputs:
    """A simulator's inputs: their names, in column order, and their distributions. Immutable.

    Each input has a *coordinate*, which runs over [-1/2, 1/2] and is what designs and kernels see.
    It is linear in a bounded input, in the logarithm of a log-uniform one, and in the normal score
    Φ⁻¹(F(x)) of an unbounded one. (Using F(x) itself would make a simulator singular at the ends.)

    Args:
        inputs: A mapping from names to frozen continuous `scipy.stats` distributions, or to
            (lower, upper) pairs, which are uniform.
    """

    lower: Floats
    upper: Floats

    def __init__(self, inputs: Mapping[str, Any]) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise ValueError(
                "`inputs` needs a mapping from names to distributions or (lower, upper) pairs; got "
                f"{inputs!r}. {_EXAMPLE}"
            )
        self._marginals = tuple(
            given if isinstance(given, Marginal) else Marginal(_spec(name, given))
            for name, given in inputs.items()
        )
        self.lower, self.upper = np.array([(each.lower, each.upper) for each in self._marginals]).T

    def state(self) -> dict[str, Any]:
        """Plain data, from which `from_state` rebuilds these inputs. Stored files hold it."""
        return {"inputs": [each.spec for each in self._marginals]}

    @staticmethod
    def from_state(state: Mapping[str, Any]) -> "Inputs":
        """The inverse of `state`. Other keys are ignored."""
        if "inputs" not in state:
            return Box(*as_float64(state["bounds"], "bounds").numpy(force=True))
        return Inputs({spec["name"]: Marginal(spec) for spec in state["inputs"]})

    def __reduce__(self) -> tuple[Any, ...]:
        return Inputs.from_state, (self.state(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}({_listed(self.names)})"

    @property
    def dim(self) -> int:
        """The number of inputs, d."""
        return len(self.lower)

    @property
    def names(self) -> tuple[str, ...]:
        """What tables, plots and errors call the inputs."""
        return tuple(each.name for each in self._marginals)

    @property
    def bounds(self) -> Tensor:
        """(2, d): lower, then upper. For an unbounded input, the values at normal scores ∓5."""
        return torch.from_numpy(np.stack([self.lower, self.upper]))

    @property
    def distributions(self) -> dict[str, Any] | None:
        """The distributions and pairs by name, as they were given. None for a plain box."""
        return {each.name: each.given for each in self._marginals}

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords that give a `SparseGrid` these inputs."""
        return {"inputs": self}

    @property
    def width(self) -> Floats:
        """(d,) upper − lower."""
        return self.upper - self.lower

    @property
    def resolution(self) -> Floats:
        """(d,) the differences of coordinates that are mere rounding in the user's units."""
        size = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return 2 * np.finfo(np.float64).eps * size / self.width

    @property
    def coordinate_distributions(self) -> tuple[CoordinateDistribution | None, ...]:
        """The distribution of each coordinate; None where it is uniform on [-1/2, 1/2]."""
        return tuple(each.coordinate for each in self._marginals)

    def index(self, axis: int | str) -> int:
        """An input's position, from its name or from a number that may count from the end."""
        if isinstance(axis, str) and axis in self.names:
            return self.names.index(axis)
        if isinstance(axis, int | np.integer) and -self.dim <= axis < self.dim:
            return int(axis) % self.dim
        raise ValueError(
            f"`axis` needs a number from 0 to {self.dim - 1}, or one of {_listed(self.names)}; got "
            f"{axis!r}."
        )

    def in_order(self, x: Any, argument: str = "x") -> Any:
        """A user's points, with the columns of labelled data put in the inputs' order."""
        return by_label(x, self.names, argument)

    def read(self, x: Any) -> Tensor:
        """A user's array, tensor or table as float64 points (..., n, d). One point may be (d,)."""
        return as_points(self.in_order(x), self.dim)

    @cached_property
    def _scores(self) -> list[tuple[int, Score, float]]:
        """Each axis that has a score, that score, and the warped length of one unit of it."""
        units = enumerate(zip(self._marginals, self.width / (2 * REACH)))
        return [(axis, each.score, unit) for axis, (each, unit) in units if each.score]

    @cached_property
    def _limits(self) -> Floats:
        """The support, (2, d), with room for an end that has been through float32."""
        support = np.array([each.support for each in self._marginals]).T
        room = 2**-23 * np.abs(support) + 2**-50 * self.width
        return support + np.array([[-1], [1]]) * room

    def warp(self, x: Floats) -> Floats:
        """Points (..., d) in the kernel's units: linear in the coordinates, with the same bounds.

        Raises:
            ValueError: If a point is outside the support of a named input.
        """
        outside = (x < self._limits[0]) | (x > self._limits[1])
        if outside.any():
            at = np.unravel_index(outside.argmax(), outside.shape)
            each = self._marginals[at[-1]]
            raise ValueError(
                f"Input {each.name!r} needs values within its support, from {each.support[0]:g} to "
                f"{each.support[1]:g}; got {x[at]:.9g}. Check the units, and that the columns are "
                f"in the order {_listed(self.names)}."
            )
        x = x.astype(np.float64)
        for axis, score, unit in self._scores:
            x[..., axis] = (self.lower[axis] + self.upper[axis]) / 2 + unit * score(x[..., axis])
        return x

    def warp_slopes(self, x: Floats) -> Floats:
        """The derivative of `warp`, elementwise."""
        slopes = np.ones(x.shape)
        for axis, score, unit in self._scores:
            slopes[..., axis] = unit * score.slopes(x[..., axis].astype(np.float64))
        return slopes

    def _warp_curvatures(self, x: Floats) -> Floats:
        curvatures = np.zeros(x.shape)
        for axis, score, unit in self._scores:
            curvatures[..., axis] = unit * score.curvatures(x[..., axis])
        return curvatures

    def warp_tensor(self, x: Tensor) -> Tensor:
        """`warp` for a tensor, twice differentiable."""
        if not self._scores:
            self.warp(x.double().numpy(force=True))  # Checks the support.
            return x
        return _Elementwise.apply(x.double(), self.warp, self.warp_slopes, self._warp_curvatures)

    def coordinates(self, x: Tensor) -> Tensor:
        """The coordinates of points (..., d)."""
        x = self.warp_tensor(x)
        return (x - x.new_tensor((self.lower + self.upper) / 2)) / x.new_tensor(self.width)

    def scaled(self, x: Any) -> Floats:
        """Points (..., d) in units that make distances along different inputs comparable."""
        return self.warp(np.asarray(x, dtype=np.float64)) / self.width

    def place(self, axis: int, nodes: Floats) -> Floats:
        """One axis's coordinates in the user's units. The ends map to the bounds exactly."""
        if self._scores and (score := self._marginals[axis].score):
            return score.values(2 * REACH * nodes)
        lower, upper = self.lower[axis], self.upper[axis]
        inside = ((lower + upper) / 2 + (upper - lower) * nodes).clip(lower, upper)
        return np.where(nodes == -0.5, lower, np.where(nodes == 0.5, upper, inside))

    def quantiles(self, fractions: Tensor) -> Tensor:
        """The points below which these fractions, (..., d), of each input's probability lie."""
        columns = zip(self._marginals, np.moveaxis(fractions.numpy(force=True), -1, 0))
        return fractions.new_tensor(np.stack([each.quantiles(u) for each, u in columns], -1))


class Box(Inputs):
    """Unnamed inputs that are uniform between two ends, (d,) each. Points may lie outside."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = lower, upper

    @classmethod
    def checked(cls, lower: Any, upper: Any, dim: int) -> Self:
        """From a user's arguments, each a scalar or one value per axis."""
        lower, upper = per_axis(lower, dim, "lower"), per_axis(upper, dim, "upper")
        if (lower >= upper).any():
            axis = int((lower >= upper).argmax())
            raise ValueError(
                f"The box needs lower < upper on every axis; got lower={lower[axis]:g} and "
                f"upper={upper[axis]:g} on axis {axis}. Swap them, or leave out an input that is "
                "fixed."
            )
        return cls(lower, upper)

    def state(self) -> dict[str, Any]:
        return {"bounds": self.bounds.tolist()}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"x{axis}" for axis in range(self.dim))

    @property
    def distributions(self) -> None:
        return None

    @property
    def arguments(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper}

    @property
    def coordinate_distributions(self) -> tuple[None, ...]:
        return (None,) * self.dim

    def in_order(self, x: Any, argument: str = "x") -> Any:
        return x if labels_of(x) is None else by_label(x, self.names, argument, named=False)

    @cached_property
    def _scores(self) -> list[tuple[int, Score, float]]:
        return []

    def warp(self, x: Floats) -> Floats:
        return x

    def warp_tensor(self, x: Tensor) -> Tensor:
        return x

    def quantiles(self, fractions: Tensor) -> Tensor:
        return fractions.new_tensor(self.lower) + fractions.new_tensor(self.width) * fractions


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:20]) + ", ..." * (len(names) > 20)


class _Elementwise(torch.autograd.Function):
    """A NumPy function, given with as many of its derivatives as are known."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, *functions: Callable[[Floats], Floats]) -> Tensor:
        ctx.save_for_backward(x)
        ctx.derivatives = functions[1:]
        return torch.from_numpy(functions[0](x.numpy(force=True))).to(x.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.derivatives:
            raise NotImplementedError(
                "gpsparse does not give third derivatives in inputs that are log-uniform, or "
                "unbounded and not normal. Take differences of second derivatives."
            )
        slope = _Elementwise.apply(*ctx.saved_tensors, *ctx.derivatives)
        return grad * slope, None, *[None] * len(ctx.derivatives)


def checked_inputs(dim: Any, lower: Any, upper: Any, inputs: Any) -> Inputs:
    """From a user's arguments, None where not given. `dim` is needed unless there are `inputs`."""
    if inputs is None:
        ends = -0.5 if lower is None else lower, 0.5 if upper is None else upper
        return Box.checked(*ends, positive_integer(dim, "dim"))
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    names = ", ".join(map(repr, inputs.names[:20]))
    if lower is not None or upper is not None:
        raise ValueError(
            f"`inputs` takes the place of `lower` and `upper`; got both for {names}. Give a "
            "bounded input as a (lower, upper) pair in `inputs`, and pass `max_points` by keyword."
        )
    if dim is not None and dim != inputs.dim:
        raise ValueError(
            f"`inputs` needs {dim} entries, to match `dim` or the lengthscales; got {names}."
        )
    return inputs


#: What functions take as `inputs`.
InputsLike = Inputs | Mapping[str, Any]
