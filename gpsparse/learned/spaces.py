"""Between the user's units and the standardised ones in which networks and kernels work.

`Features` is the only way in for a point. `Scale` and `Components` are the only way out for a value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri
from torch import Tensor

from gpsparse._checks import as_float64
from gpsparse.inputs.space import Box, Inputs
from gpsparse.learned.networks import Floats
from gpsparse.outputs import Outputs

# Values that differ by less than this share of their size differ only by rounding.
_ROUNDING = 1e-14
_LARGEST_EXPONENT = 300.0


class NamedBox(Box):
    """The names and ranges of a table's columns. As in any `Box`, points may lie outside."""

    def __init__(self, lower: Floats, upper: Floats, names: Sequence[str]) -> None:
        super().__init__(lower, upper)
        self._names = tuple(names)

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    def in_order(self, x: Any, *arguments: Any) -> Any:
        return Inputs.in_order(self, x, *arguments)

    def state(self) -> dict[str, Any]:
        return super().state() | {"columns": list(self._names)}

    def __reduce__(self) -> tuple[Any, ...]:
        return inputs_from, (self.state(),)


def inputs_from(state: Mapping[str, Any]) -> Inputs:
    """`Inputs.from_state`, for a `NamedBox` too."""
    inputs = Inputs.from_state(state)
    return NamedBox(inputs.lower, inputs.upper, state["columns"]) if "columns" in state else inputs


def is_constant(values: Floats) -> Any:
    """For each column, whether its values other than NaN are the same up to rounding."""
    low, high = np.nanmin(values, 0), np.nanmax(values, 0)
    return high - low <= _ROUNDING * np.maximum(abs(low), abs(high))


def centre_and_spread(values: Floats) -> tuple[Any, Any]:
    """Each column's mean and standard deviation, without NaN or overflow. A constant's is 0."""
    size = np.maximum(np.nanmax(abs(values), 0), 1e-300)
    unit = values / size
    return size * np.nanmean(unit, 0), size * np.nanstd(unit, 0) * ~is_constant(values)


@dataclass
class Features:
    """The map from a user's points to features of mean 0 and variance 1.

    Attributes:
        knees: (d,) a column that spans decades becomes asinh(x / knee), which is its logarithm
            among the runs and is defined everywhere. The others have 0.
    """

    inputs: Inputs
    knees: Floats
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, inputs: Inputs, x: Floats) -> "Features":
        """Standardised over these points (n, d)."""
        warped, knees = inputs.warp(x), np.zeros(inputs.dim)
        low, middle, high = np.quantile(warped, [0, 0.5, 1], axis=0)
        decades = (low > 0) & (high > 20 * low) & (middle - low < 0.25 * (high - low))
        knees[decades] = low[decades]
        centre, spread = centre_and_spread(cls(inputs, knees, np.zeros(1), np.ones(1))(x))
        # A constant column is centred exactly, so that no rounding passes for variation.
        centre = np.where(spread > 0, centre, warped[0])
        return cls(inputs, knees, centre, np.where(spread > 0, spread, inputs.width))

    def __call__(self, x: Floats) -> Floats:
        """The features of points (n, d)."""
        x = self.inputs.warp(x)
        if self.knees.any():
            x = np.where(self.knees > 0, np.arcsinh(x / (self.knees + (self.knees == 0))), x)
        return (x - self.centre) / self.spread

    def tensor(self, x: Tensor) -> Tensor:
        """The features of points (..., d), differentiable in those."""
        x = self.inputs.warp_tensor(x)
        if self.knees.any():
            knees = x.new_tensor(self.knees)
            x = torch.where(knees > 0, torch.asinh(x / (knees + (knees == 0))), x)
        return (x - x.new_tensor(self.centre)) / x.new_tensor(self.spread)

    def pull_back(self, x: Floats, gradients: Floats) -> Floats:
        """Gradients (n, k, features) in the features, as gradients in the points (n, d)."""
        slopes = self.inputs.warp_slopes(x) / self.spread
        if self.knees.any():
            slopes /= np.where(self.knees > 0, np.hypot(self.inputs.warp(x), self.knees), 1)
        return gradients * slopes[:, None]


def draw(inputs: Inputs, count: int, seed: Any) -> Floats:
    """The first points (count, d) of a scrambled Sobol' sequence, in the inputs' distribution."""
    from scipy.stats import qmc  # It takes a quarter of a second to import.

    fractions = qmc.Sobol(inputs.dim, seed=seed).random_base2((count - 1).bit_length())
    return inputs.quantiles(torch.from_numpy(fractions[:count])).numpy()


def points_like(x: Floats, count: int, random: np.random.Generator) -> Floats:
    """At most this many new points from about the same distribution as standardised points x.

    They follow a Gaussian copula with the same marginals. Those that fall further from x than its
    own points lie from each other are dropped, as x may fill only a curved part of its box.
    """
    x = np.unique(x[random.permutation(len(x))[: 2 * count]], axis=0)
    scores = ndtri((x.argsort(0).argsort(0) + 0.5) / len(x))
    _, singular, directions = np.linalg.svd(scores / len(x) ** 0.5, full_matrices=False)
    drawn = random.standard_normal((count, len(singular))) * singular @ directions
    ranks, columns = ndtr(drawn) * len(x) - 0.5, np.sort(x, 0).T
    points = np.stack([np.interp(r, range(len(x)), c) for r, c in zip(ranks.T, columns)], 1)
    between = cdist(x, x)
    np.fill_diagonal(between, np.inf)
    distances = cdist(points, x).min(1)
    return points[distances <= max(1.2 * between.min(1).max(), np.quantile(distances, 0.1))]


@dataclass
class Scale:
    """z = (t(y / unit) - centre) / spread, where t is the identity, the square root or the log.

    Attributes:
        power: 1, 1/2 or 0, for those three.
        unit: The value of greatest size, with its sign, so that negative outputs have a logarithm.
        spread: 0 for a constant output, whose z is 0.
    """

    power: float
    unit: float
    centre: float
    spread: float

    @classmethod
    def candidates(cls, y: Floats) -> list["Scale"]:
        """The scales that suit these values and differ noticeably. The plain one is first."""
        unit = float(y[abs(y).argmax()]) or 1.0
        least = (y / unit).min()
        powers = [1.0] + [0.5] * int(0 <= least < 0.1) + [0.0] * int(0 < least < 0.7)
        scales = [cls(power, unit, 0.0, 1.0) for power in (powers if y.any() else [1.0])]
        moments = (map(float, centre_and_spread(scale.forward(y))) for scale in scales)
        return [cls(scale.power, unit, *each) for scale, each in zip(scales, moments)]

    def allows(self, y: Floats) -> bool:
        """Whether these values have a z."""
        if self.power == 1:
            return self.spread > 0
        return bool((y / self.unit).min() > 0 if self.power == 0 else (y / self.unit).min() >= 0)

    def forward(self, y: Floats) -> Floats:
        t = np.log(y / self.unit) if self.power == 0 else (y / self.unit) ** self.power
        return (t - self.centre) / self.spread if self.spread else np.zeros_like(t)

    def back(self, z: Any) -> Any:
        """The value y, for an array or a tensor."""
        t = self.centre + self.spread * z
        if self.power == 0:
            t = t.clip(max=_LARGEST_EXPONENT)
            return self.unit * (t.exp() if torch.is_tensor(t) else np.exp(t))
        return self.unit * (t if self.power == 1 else t * abs(t))

    def slope(self, z: Floats) -> Any:
        """dy/dz."""
        if self.power == 0:
            return self.spread * self.back(z)
        factor = 1 if self.power == 1 else 2 * abs(self.centre + self.spread * z)
        return self.unit * self.spread * factor

    def deviation(self, z: Any, deviation: Any) -> Any:
        """Half of the change in y from z - deviation to z + deviation, with its sign."""
        if self.power == 1:
            return self.unit * self.spread * deviation
        return (self.back(z + deviation) - self.back(z - deviation)) / 2


@dataclass
class Components:
    """m outputs as centre + scores @ loadings, for L scores that are fitted in their place.

    Attributes:
        centre: (m,).
        loadings: (L, m).
        remainder: (m,) the standard deviation of what the scores leave out.
    """

    centre: Floats
    loadings: Floats
    remainder: Floats

    def of_outputs(self, indices: list[int]) -> "Components":
        parts = {name: part[..., indices] for name, part in vars(self).items()}
        return replace(self, **parts)


def principal_components(y: Floats, most: int) -> tuple[Floats, Floats, Floats]:
    """The centre (m,), leading scores (n, L) and loadings (L, m) of outputs (n, m).

    Each output counts in its own standard deviations, unless those are below a hundredth of the
    typical one: in a field, such a value is mostly rounding. NaN is filled in from the components.
    """
    centre, spread = centre_and_spread(y)
    unit = np.maximum(spread, 0.01 * np.median(spread)) + 1e-300
    missing = np.isnan(y)
    z = np.where(missing | (spread == 0), 0, y - centre) / unit
    # Each pass allows one more component, so that the leading ones fill the gaps first.
    for rank in range(1, most + 1) if missing.any() else ():
        basis = _leading_basis(z, rank)
        z[missing] = (basis @ (basis.T @ z))[missing]
    basis = _leading_basis(z, most)
    return centre, basis, (basis.T @ z) * unit


def _leading_basis(z: Floats, rank: int) -> Floats:
    """The leading left singular vectors (n, at most rank), from the smaller Gram matrix."""
    wide = z.shape[1] > len(z)
    values, vectors = np.linalg.eigh(z @ z.T if wide else z.T @ z)
    keep = np.flatnonzero(values > 1e-14 * values[-1])[::-1][:rank]
    return vectors[:, keep] if wide else z @ (vectors[:, keep] / np.sqrt(values[keep]))


def read_inputs(x: Any, inputs: Any) -> tuple[Inputs, Floats]:
    """A table of runs as points (n, d), with the given inputs or else the box that it spans."""
    names = None
    if isinstance(inputs, list | tuple) and all(isinstance(name, str) for name in inputs):
        names, inputs = list(inputs), None
        x = _select(x, names, "x")
    if inputs is not None:
        inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        x, names = inputs.in_order(x), list(inputs.names)
    points, names = _numbers(x, "x"), names or _labels(x)
    if names and len(names) != points.shape[1]:
        raise ValueError(
            f"`x` needs one column for each of the {len(names)} inputs; got {points.shape[1]}. "
            "Pass one run per row."
        )
    _refuse(x, ~np.isfinite(points), points, "x", "Fill it in, or drop that run.")
    if inputs is None:
        lower, upper = points.min(0), points.max(0)
        room = is_constant(points) * np.where(lower == 0, 0.01, 0.01 * abs(lower))
        ends = lower - room, upper + room
        inputs = NamedBox(*ends, names) if names else Box(*ends)
    return inputs, points


def read_outputs(y: Any, outputs: Any, runs: int) -> tuple[Outputs, Floats]:
    """A table of outputs as values (runs, m), with NaN where one is missing."""
    labels = None if outputs is None else Outputs.checked(outputs)
    if labels is not None and labels.named:
        y = _select(y, list(labels.names), "y")
    elif labels is None and (names := _labels(y)):
        labels = Outputs.checked(names)
    values = _numbers(y, "y")
    if len(values) != runs:
        raise ValueError(
            f"`y` needs {runs} rows, one for each row of `x`; got shape {values.shape}. Pass one "
            "run per row."
        )
    labels = labels or Outputs(values.shape[1])
    labels.require_count(values.shape[1], "`y`")
    _refuse(y, np.isinf(values), values, "y", "Mark a failed run with NaN.")
    return labels, values


def _labels(table: Any) -> list[str] | None:
    """The names of a DataFrame's columns or of a Series, if they are text."""
    labels = list(getattr(table, "columns", [getattr(table, "name", None)]))
    if not all(isinstance(label, str) for label in labels):
        return None
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise ValueError(f"Columns need different names; got {twice!r} twice. Rename one.")
    return labels


def _select(table: Any, names: list[str], argument: str) -> Any:
    """The named columns. A table that has none of the names is taken in its own order."""
    labels = list(getattr(table, "columns", ()))
    lacking = [name for name in names if name not in labels]
    if 0 < len(lacking) < len(names):
        raise ValueError(
            f"`{argument}` needs a column called {lacking[0]!r}; got {labels[:20]}. Check the "
            "spelling, or pass an array."
        )
    return table if lacking else table[names]


def _numbers(table: Any, argument: str) -> Floats:
    """A table as a new array (n, columns). A vector is one column."""
    try:
        values = as_float64(table, argument).numpy(force=True).copy()
    except ValueError as error:
        cells = np.asarray(table, dtype=object)
        cells = cells[:, None] if cells.ndim == 1 else cells
        if cells.ndim != 2 or not (text := np.vectorize(_is_text, otypes=[bool])(cells)).any():
            raise
        row, column = np.argwhere(text)[np.argmin([_parses(cell) for cell in cells[text]])]
        raise ValueError(
            f"`{argument}` needs numbers; got the text {cells[row, column]!r} in "
            f"{_place(table, row, column)}. Drop that column, or convert it to numbers."
        ) from error
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(
            f"`{argument}` needs shape (runs,) or (runs, columns), with at least one value; got "
            f"{values.shape}. Pass one run per row."
        )
    return values.reshape(len(values), -1)


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str | bytes)


def _parses(text: str) -> bool:
    """One stray word makes text of a whole column of numbers, and is the cell to point at."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def _place(table: Any, row: int, column: int) -> str:
    labels = _labels(table)
    label = table.index[row] if hasattr(table, "iloc") else row
    where = f"row {row}" if label == row else f"row {row} (labelled {label})"
    return f"column {labels[column]!r}, {where}" if labels else f"column {column}, {where}"


def _refuse(table: Any, bad: Any, values: Floats, argument: str, remedy: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"`{argument}` needs finite values; got {values[row, column]} in "
            f"{_place(table, row, column)} ({bad.any(1).sum()} rows have such a value). {remedy}"
        )
