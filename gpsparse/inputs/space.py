"""`Inputs`: the names and the joint distribution of a simulator's inputs.

`Inputs` reads a user's points, draws points from the distribution, and maps points to what models
see: *coordinates* for a sparse grid, and *features* for a learned model. `Box` is the plain case of
inputs that are given only by their ends.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsparse._checks import as_float64, as_points, per_axis, positive_integer, require_finite
from gpsparse.inputs.distributions import (
    EXAMPLE,
    LEAST_TAIL,
    REACH,
    Categorical,
    CoordinateDistribution,
    Floats,
    Marginal,
    Score,
    spec_of,
)
from gpsparse.inputs.labels import by_label, labels_of, positions_of
from gpsparse.tables import listed

Points = TypeVar("Points", Tensor, Floats)

# A correlation matrix may be this far from symmetric, and from 1 on its diagonal, as it is after
# being held in float32.
_CORRELATION_ROUNDING = 1e-6
# Beyond this many inputs, merely listing their bounds would take seconds.
_MOST_INPUTS = 2_000_000


class _FeatureTable(NamedTuple):
    """How each of p features is made: (value − centre) / scale. All four arrays are (p,).

    The value is the coordinate of input `axes[i]` or, where `levels[i]` is not −1, is 1 if that
    input is at that level and 0 if not.
    """

    axes: NDArray[np.int64]
    levels: Floats
    centres: Floats
    scales: Floats


class Inputs:
    """A simulator's inputs: their names, in column order, and their distributions. Immutable.

    Each input has a *coordinate*, which runs over [-1/2, 1/2] and is what designs and kernels see.
    It is linear in a bounded input, in the logarithm of a log-uniform one, and in the normal score
    Φ⁻¹(F(x)) of an unbounded one. (Using F(x) itself would make a simulator singular at the ends.)

    Args:
        inputs: A mapping from names to frozen continuous `scipy.stats` distributions, to
            (lower, upper) pairs, which are uniform, or to `Categorical`s.
        correlation: The correlation matrix of the inputs' normal scores, (d, d), which makes their
            distribution a Gaussian copula. A labelled one is matched by label, and may leave out
            inputs that are independent. By default, all are.

    Attributes:
        lower, upper: (d,) the values at the coordinates ∓1/2.
        correlation: (d, d), or None if the inputs are independent.
    """

    lower: Floats
    upper: Floats
    correlation: Floats | None = None

    def __init__(self, inputs: Mapping[str, Any], *, correlation: Any = None) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise ValueError(
                "`inputs` needs a mapping from names to distributions or (lower, upper) pairs; got "
                f"{inputs!r}. {EXAMPLE}"
            )
        self._marginals = tuple(
            given if isinstance(given, Marginal) else Marginal(spec_of(name, given))
            for name, given in inputs.items()
        )
        self.lower, self.upper = np.array([(each.lower, each.upper) for each in self._marginals]).T
        if correlation is not None:
            matrix = _checked_correlation(correlation, self.names, self.categories)
            matrix.flags.writeable = False
            self.correlation = matrix if np.count_nonzero(matrix) > self.dim else None

    def state(self) -> dict[str, Any]:
        """Plain data, from which `from_state` rebuilds these inputs. Stored files hold it."""
        state: dict[str, Any] = {"inputs": [each.spec for each in self._marginals]}
        if self.correlation is not None:
            state["correlation"] = self.correlation.tolist()
        return state

    @staticmethod
    def from_state(state: Mapping[str, Any]) -> "Inputs":
        """The inverse of `state`. Other keys are ignored."""
        if "inputs" not in state:
            lower, upper = as_float64(state["bounds"], "bounds").numpy(force=True)
            return Box(lower, upper, state.get("columns"))
        marginals = {spec["name"]: Marginal(spec) for spec in state["inputs"]}
        return Inputs(marginals, correlation=state.get("correlation"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Inputs.from_state, (self.state(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        correlated = ", correlated" * (self.correlation is not None)
        return f"{type(self).__name__}({listed(self.names)}{correlated})"

    @property
    def dim(self) -> int:
        """The number of inputs, d."""
        return len(self.lower)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """What tables, plots and errors call the inputs."""
        return tuple(each.name for each in self._marginals)

    @property
    def named(self) -> bool:
        """Whether `names` are the user's own, and not defaults."""
        return True

    @property
    def bounds(self) -> Tensor:
        """(2, d): lower, then upper. For an unbounded input, the values at normal scores ∓5."""
        return torch.from_numpy(np.stack([self.lower, self.upper]))

    @property
    def distributions(self) -> dict[str, Any] | None:
        """The distributions and pairs by name, as they were given. None for a plain box."""
        return {each.name: each.given for each in self._marginals}

    @cached_property
    def categories(self) -> dict[int, Categorical]:
        """The categorical inputs, by position."""
        given = enumerate((self.distributions or {}).values())
        return {axis: each for axis, each in given if isinstance(each, Categorical)}

    @property
    def suits_sparse_grid(self) -> bool:
        """Whether a sparse grid can serve these inputs. It needs independent, continuous ones."""
        return self.correlation is None and not self.categories

    @property
    def distinct_points(self) -> float:
        """How many different points there are: infinitely many, unless all inputs are choices."""
        counts = [len(each.levels) for each in self.categories.values()]
        return math.prod(counts) if len(counts) == self.dim else math.inf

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
        """(d,) how far a coordinate can move when its input is rounded to float64."""
        size = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return 2 * np.finfo(np.float64).eps * size / self.width

    @property
    def coordinate_distributions(self) -> tuple[CoordinateDistribution | None, ...]:
        """The distribution of each coordinate; None where it is uniform on [-1/2, 1/2]."""
        return tuple(each.coordinate for each in self._marginals)

    def index(self, axis: int | str) -> int:
        """An input's position, from its name or from a number that may count from the end."""
        if (
            isinstance(axis, str)
            and (at := positions_of([axis], self.names, "axis")[0]) is not None
        ):
            return at
        if isinstance(axis, int | np.integer) and -self.dim <= axis < self.dim:
            return int(axis) % self.dim
        names = ", ".join(self.names[:20]) + ", ..." * (self.dim > 20)
        raise ValueError(
            f"`axis` needs a number from 0 to {self.dim - 1}, or one of {names}; got {axis!r}."
        )

    # Reading a user's points, and writing them back.

    def in_order(self, x: Any, argument: str = "x") -> Any:
        """A user's points, with labelled columns in the inputs' order and levels as indices."""
        if isinstance(x, Tensor):
            return x
        if not self.categories:
            return by_label(x, self.names, argument, named=self.named)
        in_table = labels_of(x) is not None
        readers = {
            self.names[axis]: partial(each.indices, name=self.names[axis], in_table=in_table)
            for axis, each in self.categories.items()
        }
        if in_table:
            return by_label(x, self.names, argument, readers=readers)
        if isinstance(x, np.ndarray) and x.dtype.kind in "biuf":
            return x
        cells = np.array(x, dtype=object)
        rows = cells[:, None] if cells.ndim == self.dim == 1 else cells
        if rows.shape[-1:] == (self.dim,):
            for axis in self.categories:
                rows[..., axis] = readers[self.names[axis]](rows[..., axis])
        return cells

    def read(self, x: Any) -> Tensor:
        """A user's array, tensor or table as float64 points (..., n, d). One point may be (d,)."""
        return as_points(self.in_order(x), self.dim)

    def read_values(self, axis: int, values: Any) -> Tensor:
        """A user's values of one input, in any shape. A list holds levels, and an array indices."""
        if axis in self.categories:
            in_table = not isinstance(values, Tensor | np.ndarray)
            values = self.categories[axis].indices(values, self.names[axis], in_table=in_table)
        return as_float64(values, "values")

    def labelled(self, x: Any) -> dict[str, NDArray[Any]]:
        """Points as columns by name, with levels in place of their indices: a table's contents."""
        points = self.read(x).numpy(force=True)
        self._require_levels(points)
        columns = list(np.moveaxis(points, -1, 0).copy())
        for axis, each in self.categories.items():
            columns[axis] = np.array(each.levels, dtype=object)[columns[axis].astype(int)]
        return dict(zip(self.names, columns))

    def _require_levels(self, x: Floats) -> None:
        for axis, each in self.categories.items():
            each.indices(np.unique(x[..., axis]), self.names[axis], in_table=False)

    # Drawing from the distribution.

    def from_uniform(self, u: Tensor) -> Tensor:
        """Points that follow the joint distribution, from independent uniform numbers (..., d)."""
        if self.correlation is None:
            return self.quantiles(u)
        return self.from_normal(torch.special.ndtri(u.double().clamp(LEAST_TAIL, 1 - LEAST_TAIL)))

    def from_normal(self, z: Tensor) -> Tensor:
        """The same from independent standard normal numbers, which reach further into the tails."""
        if self.correlation is not None:
            z = z @ z.new_tensor(np.linalg.cholesky(self.correlation)).T
        return self.at_scores(z)

    def holding(self, x: Tensor, axis: int, value: Tensor | float) -> Tensor:
        """Draws x of the joint distribution, turned into draws given that one input has a value.

        Correlated inputs move with it: the normal scores z become z + Cⱼ (z* − zⱼ), where Cⱼ is
        that input's row of `correlation` and z* is the value's score.
        """
        held = x.clone(memory_format=torch.contiguous_format)
        held[..., axis] = value
        if self.correlation is None:
            return held
        z = self.normal_scores(x)
        score = self._marginals[axis].normal_scores(held[..., axis].numpy(force=True))
        change = z.new_tensor(score) - z[..., axis]
        row = z.new_tensor(self.correlation[axis].copy())
        moves = (row != 0) & (torch.arange(self.dim) != axis)
        return torch.where(moves, self.at_scores(z + change[..., None] * row), held)

    def quantiles(self, fractions: Tensor) -> Tensor:
        """Each input's own quantile function, on (..., d). This ignores any correlation."""
        return self._by_input(Marginal.quantiles, fractions)

    def at_scores(self, z: Tensor) -> Tensor:
        """The points whose normal scores are z, (..., d)."""
        return self._by_input(Marginal.at_scores, z)

    def normal_scores(self, x: Tensor) -> Tensor:
        """Φ⁻¹(F(x)) for each input of points (..., d). Their correlation is `correlation`."""
        return self._by_input(Marginal.normal_scores, x)

    def _by_input(self, function: Callable[[Marginal, Floats], Floats], x: Tensor) -> Tensor:
        columns = zip(self._marginals, np.moveaxis(x.numpy(force=True), -1, 0))
        return x.new_tensor(np.stack([function(each, column) for each, column in columns], -1))

    # Coordinates, which a sparse grid sees.

    @cached_property
    def scores(self) -> list[tuple[int, Score, float]]:
        """For each input that `warp` changes: its axis, its score, and width / (2 `REACH`)."""
        units = enumerate(zip(self._marginals, self.width / (2 * REACH)))
        return [(axis, each.score, unit) for axis, (each, unit) in units if each.score]

    @cached_property
    def limits(self) -> Floats:
        """The support, (2, d), widened so that an end rounded to float32 is still inside."""
        support = np.array([each.support for each in self._marginals]).T
        room = 2**-23 * np.abs(support) + 2**-50 * self.width
        return support + np.array([[-1], [1]]) * room

    def warp(self, x: Floats) -> Floats:
        """Points (..., d) in the kernel's units: linear in the coordinates, with the same bounds.

        Raises:
            ValueError: If a point is outside the support of a named input.
        """
        self._require_levels(x)
        outside = (x < self.limits[0]) | (x > self.limits[1])
        if outside.any():
            at = np.unravel_index(outside.argmax(), outside.shape)
            each = self._marginals[at[-1]]
            raise ValueError(
                f"Input {each.name!r} needs values within its support, from {each.support[0]:g} to "
                f"{each.support[1]:g}; got {x[at]:.9g}. Check the units, and that the columns are "
                f"in the order {listed(self.names)}."
            )
        warped = x.astype(np.float64)
        for axis, score, unit in self.scores:
            z = score(warped[..., axis])
            if np.isnan(z).any():
                raise ValueError(
                    f"Input {self.names[axis]!r} needs values at which SciPy can evaluate its "
                    f"distribution; got {x[..., axis][np.isnan(z)][0]:.9g}. Remove those points."
                )
            warped[..., axis] = (self.lower[axis] + self.upper[axis]) / 2 + unit * z
        return warped

    def warp_slopes(self, x: Floats) -> Floats:
        """The derivative of `warp`, elementwise."""
        slopes = np.ones(x.shape)
        for axis, score, unit in self.scores:
            slopes[..., axis] = unit * score.slopes(x[..., axis].astype(np.float64))
        return slopes

    def _warp_curvatures(self, x: Floats) -> Floats:
        curvatures = np.zeros(x.shape)
        for axis, score, unit in self.scores:
            curvatures[..., axis] = unit * score.curvatures(x[..., axis])
        return curvatures

    def warp_tensor(self, x: Tensor) -> Tensor:
        """`warp` for a tensor, twice differentiable."""
        if not self.scores:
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
        if self.scores and (score := self._marginals[axis].score):
            return score.values(2 * REACH * nodes)
        lower, upper = self.lower[axis], self.upper[axis]
        inside = ((lower + upper) / 2 + (upper - lower) * nodes).clip(lower, upper)
        return np.where(nodes == -0.5, lower, np.where(nodes == 0.5, upper, inside))

    # Features, which a learned model sees.

    def features(self, x: Points) -> Points:
        """Points (..., d) as features (..., p). A tensor gives a tensor, differentiable in x.

        A continuous input gives its coordinate, standardised to mean 0 and variance 1. A
        categorical one gives an indicator of each level, less the level's probability. Any two
        levels are then √2 apart, as two draws of a continuous input are in root mean square.

        Correlated inputs are not mixed: a simulator depends on each as it is, and often not at all.
        """
        table: Any = self.feature_table
        if isinstance(x, Tensor):
            require_finite(x, "x", "Remove those points.")
            x, where = x.double(), torch.where
            table = table._make(torch.from_numpy(part).to(x.device) for part in table)
            coordinates = self.coordinates(x)
        else:
            if not np.isfinite(x).all():
                require_finite(torch.tensor(x), "x", "Remove those points.")
            where, coordinates = (
                np.where,
                (self.warp(x) - (self.lower + self.upper) / 2) / self.width,
            )
        if self.categories:
            at_level = x[..., table.axes] == table.levels
            coordinates = where(table.levels < 0, coordinates[..., table.axes], at_level)
        return (coordinates - table.centres) / table.scales

    def feature_slopes(self, x: Floats) -> Floats:
        """The derivative of each feature, (..., p), in its own input. An indicator's is 0."""
        axes, levels, _, scales = self.feature_table
        return (self.warp_slopes(x) / self.width)[..., axes] * (levels < 0) / scales

    @property
    def feature_axes(self) -> NDArray[np.int64]:
        """(p,) the input that each feature comes from, in increasing order."""
        return self.feature_table.axes

    @cached_property
    def feature_table(self) -> _FeatureTable:
        """How `features` makes each feature."""
        rows: list[tuple[float, ...]] = []
        for axis, distribution in enumerate(self.coordinate_distributions):
            if axis in self.categories:
                chances = enumerate(self.categories[axis].probabilities)
                rows += [(axis, level, chance, 1) for level, chance in chances]
            else:
                rows.append((axis, -1, *(distribution.moments if distribution else (0, 12**-0.5))))
        axes, *rest = np.array(rows, dtype=np.float64).T.copy()
        return _FeatureTable(axes.astype(np.int64), *rest)


class Box(Inputs):
    """Inputs that are uniform between two ends, (d,) each. Points may lie outside.

    Args:
        columns: The inputs' names, if the box was read from a table. Otherwise they are x0, x1, ...
    """

    # The default for pickles from before a box could have names.
    _columns: tuple[str, ...] = ()

    def __init__(self, lower: Floats, upper: Floats, columns: Sequence[str] | None = None) -> None:
        self.lower, self.upper, self._columns = lower, upper, tuple(columns or ())

    @classmethod
    def checked(cls, lower: Any, upper: Any, dim: int) -> Self:
        """From a user's arguments, each a scalar or one value per axis."""
        if labels := labels_of(lower):
            upper = by_label(upper, labels, "upper", named=False)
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
        columns = {"columns": list(self._columns)} if self._columns else {}
        return {"bounds": self.bounds.tolist(), **columns}

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self._columns or tuple(f"x{axis}" for axis in range(self.dim))

    @property
    def named(self) -> bool:
        return bool(self._columns)

    def index(self, axis: int | str) -> int:
        """As for any inputs. x0, x1, ... are understood even if the box has other names."""
        if self._columns and isinstance(axis, str) and axis not in self._columns:
            with suppress(ValueError):
                return Box(self.lower, self.upper).index(axis)
        return super().index(axis)

    @property
    def distributions(self) -> None:
        return None

    @property
    def arguments(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper}

    @property
    def coordinate_distributions(self) -> tuple[None, ...]:
        return (None,) * self.dim

    @cached_property
    def scores(self) -> list[tuple[int, Score, float]]:
        return []

    @cached_property
    def limits(self) -> Floats:
        return np.array([[-math.inf], [math.inf]]).repeat(self.dim, 1)

    def warp(self, x: Floats) -> Floats:
        return x

    def warp_tensor(self, x: Tensor) -> Tensor:
        return x

    def quantiles(self, fractions: Tensor) -> Tensor:
        return fractions.new_tensor(self.lower) + fractions.new_tensor(self.width) * fractions

    def at_scores(self, z: Tensor) -> Tensor:
        return self.quantiles(torch.special.ndtr(z))

    def normal_scores(self, x: Tensor) -> Tensor:
        return torch.special.ndtri((self.coordinates(x) + 0.5).clamp(LEAST_TAIL, 1 - LEAST_TAIL))


class _Elementwise(torch.autograd.Function):
    """Lets autograd through an elementwise NumPy function, given with its first derivatives."""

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


def _checked_correlation(given: Any, names: tuple[str, ...], choices: Mapping[int, Any]) -> Floats:
    """A user's correlation matrix, (d, d), or an error that says why it is not one."""

    def invalid(need: str, entry: Any, remedy: str) -> ValueError:
        row, column = entry
        return ValueError(
            f"`correlation` needs {need}; got {matrix[row, column]:g} between {names[row]!r} and "
            f"{names[column]!r}. {remedy}"
        )

    matrix = _in_input_order(given, names)
    if matrix.shape != (len(names),) * 2:
        raise ValueError(
            f"`correlation` needs shape ({len(names)}, {len(names)}), a row and a column for each "
            f"of {listed(names)}; got {matrix.shape}. An independent input has 0 off the diagonal."
        )
    diagonal, is_choice = np.eye(len(names), dtype=bool), np.isin(range(len(names)), list(choices))
    for faults, need, remedy in [
        (~np.isfinite(matrix), "finite entries", "Replace it with a number."),
        (
            diagonal & (np.abs(matrix - 1) > _CORRELATION_ROUNDING),
            "1 on its diagonal",
            "If this is a covariance matrix, divide each entry by its two standard deviations.",
        ),
        (
            np.abs(matrix - matrix.T) > _CORRELATION_ROUNDING,
            "to be symmetric",
            "Give the same value on the other side of the diagonal.",
        ),
        (
            ~diagonal & (np.abs(matrix) >= 1),
            "entries strictly between -1 and 1",
            "If one input fixes another, leave that one out and compute it inside `f`.",
        ),
        (
            ~diagonal & is_choice & (matrix != 0),
            "0 for a categorical input, whose levels have no order",
            "Let `f` shift the other input according to the level.",
        ),
    ]:
        if faults.any():
            raise invalid(need, np.argwhere(faults)[0], remedy)
    matrix = np.where(diagonal, 1.0, (matrix + matrix.T) / 2)
    (least,), vector = scipy.linalg.eigh(matrix, subset_by_index=[0, 0])
    if least <= len(names) ** 2 * np.finfo(np.float64).eps:
        sizes = np.abs(vector[:, 0])
        involved = [name for name, size in zip(names, sizes) if size > sizes.max() / 10]
        raise ValueError(
            f"`correlation` needs to be positive definite; got the eigenvalue {least:.2g}. The "
            f"correlations among {listed(involved)} contradict one another, or leave one of those "
            "inputs fixed by the rest. Weaken them."
        )
    return matrix


def _in_input_order(correlation: Any, names: tuple[str, ...]) -> Floats:
    """A matrix as an array. Inputs that a labelled one leaves out get rows of the identity."""
    if (labels := labels_of(correlation)) is None:
        return as_float64(correlation, "correlation").numpy(force=True)
    axes = positions_of(labels, names, "correlation")
    if None in axes:
        raise ValueError(
            f"`correlation` needs labels among {listed(names)}; got {labels[axes.index(None)]!r}. "
            "Rename it, or pass an array in the inputs' order."
        )
    if hasattr(correlation, "iloc"):
        rows = by_label(correlation.T, labels, "correlation")
    elif isinstance(correlation, Mapping):
        rows = [by_label(correlation[label], labels, "correlation") for label in labels]
    else:
        rows = by_label(correlation, labels, "correlation")
    if (block := as_float64(rows, "correlation").numpy(force=True)).shape != (len(axes),) * 2:
        return block
    matrix = np.eye(len(names))
    matrix[np.ix_(np.array(axes), np.array(axes))] = block
    return matrix


def checked_inputs(dim: Any, lower: Any, upper: Any, inputs: Any) -> Inputs:
    """The inputs that a user's arguments describe: `inputs`, or else a box of `dim` axes."""
    if inputs is None:
        ends = -0.5 if lower is None else lower, 0.5 if upper is None else upper
        if (dim := positive_integer(dim, "dim")) > _MOST_INPUTS:
            raise ValueError(
                f"There may be at most {_MOST_INPUTS:,} inputs; got {dim:,}. Use fewer: a field's "
                "leading principal components, say, in place of all its values."
            )
        return Box.checked(*ends, dim)
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    names = listed(inputs.names)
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
