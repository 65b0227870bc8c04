"""Between the user's units and the standardised ones in which networks and kernels work.

Every point goes in through `Features`, and every value comes out through `Scale` and `Components`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg import qr, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri
from torch import Tensor

from gpsparse._checks import as_float64, require_finite
from gpsparse.inputs.labels import by_label, labels_of
from gpsparse.inputs.space import Box, Inputs
from gpsparse.learned.networks import Floats
from gpsparse.surrogate import Outputs

# Values that differ by less than this share of their size differ only by rounding.
_ROUNDING = 1e-14
LARGEST_EXPONENT = 300.0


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
    """The map from a user's points to p features of mean 0 and variance 1.

    Named inputs have their own `features`. The columns of a box are standardised here instead,
    since a table's runs may fill it very unevenly.

    Attributes:
        knees: (p,) a column that spans decades becomes asinh(x / knee), which is its logarithm
            among the runs and is defined everywhere. The others have 0.
    """

    inputs: Inputs
    knees: Floats
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, inputs: Inputs, sample: Floats | None = None) -> "Features":
        """For the inputs' own distribution, or for that of a sample (n, d) in a box."""
        zeros = np.zeros(len(inputs.feature_axes))
        if not isinstance(inputs, Box):
            return cls(inputs, zeros, zeros, zeros + 1)
        if sample is None:
            return cls(inputs, zeros, (inputs.lower + inputs.upper) / 2, inputs.width / 12**0.5)
        low, middle, high = np.quantile(sample, [0, 0.5, 1], axis=0)
        knees = low * ((low > 0) & (high > 20 * low) & (middle - low < 0.25 * (high - low)))
        centre, spread = centre_and_spread(cls(inputs, knees, zeros, zeros + 1)(sample))
        return cls(inputs, knees, centre, np.where(spread > 0, spread, inputs.width))

    @cached_property
    def _logarithmic(self) -> list[int]:
        return np.flatnonzero(self.knees).tolist()

    def __call__(self, x: Any) -> Any:
        """The features (..., p) of points (..., d): an array, or a tensor with its graph."""
        if not isinstance(self.inputs, Box):
            return self.inputs.features(x)
        if columns := self._logarithmic:
            x, asinh = (x.clone(), torch.asinh) if torch.is_tensor(x) else (x.copy(), np.arcsinh)
            x[..., columns] = asinh(x[..., columns] / like(self.knees[columns], x))
        return (x - like(self.centre, x)) / like(self.spread, x)

    def read(self, x: Any) -> Tensor:
        """The features (..., n, p) of a user's array, tensor or table."""
        points = self.inputs.read(x)
        require_finite(points, "x", "Remove those points.")
        return self(points)

    def pull_back(self, x: Floats, gradients: Floats) -> Floats:
        """Gradients (n, k, p) in the features, as gradients (n, k, d) in the points (n, d)."""
        if isinstance(self.inputs, Box):
            stretch = np.where(self.knees > 0, np.hypot(x, self.knees), 1)
            return gradients / (self.spread * stretch)[:, None]
        starts = np.searchsorted(self.inputs.feature_axes, range(self.inputs.dim))
        return np.add.reduceat(gradients * self.inputs.feature_slopes(x)[:, None], starts, axis=-1)


def like(array: Floats, other: Any) -> Any:
    """The array, as a tensor if the other is one."""
    return other.new_tensor(array) if isinstance(other, Tensor) else array


def draw(inputs: Inputs, count: int, seed: Any) -> Floats:
    """The first points (count, d) of a scrambled Sobol' sequence, in the inputs' distribution."""
    from scipy.stats import qmc  # It takes a quarter of a second to import.

    if inputs.dim > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"A learned model takes at most {qmc.Sobol.MAXDIM:,} inputs with distributions; got "
            f"{inputs.dim:,}. Use fewer: a field's leading principal components, say."
        )
    fractions = qmc.Sobol(inputs.dim, seed=seed).random_base2((count - 1).bit_length())
    return inputs.from_uniform(torch.from_numpy(fractions[:count])).numpy()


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
            t = t.clip(max=LARGEST_EXPONENT)
            return self.unit * (t.exp() if hasattr(t, "exp") else np.exp(t))
        return self.unit * (t if self.power == 1 else t * abs(t))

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
        basis = leading_basis(z, rank)
        z[missing] = (basis @ (basis.T @ z))[missing]
    basis = leading_basis(z, most)
    return centre, basis, (basis.T @ z) * unit


def landmarks(y: Floats, weights: Floats, unit: Floats) -> Iterator[tuple[int, Components]]:
    """Outputs one by one, each with the regression of all the outputs (n, m) on those so far.

    A pivoted QR factorisation picks the output that the earlier ones explain worst, in its `unit`,
    over runs with these weights (n,), which sum to 1. The remainders leave out each run in turn.
    """
    centre = weights @ y
    z = np.sqrt(weights)[:, None] * (y - centre) * ~is_constant(y)
    q, r, order = qr(z / unit, mode="economic", pivoting=True)
    r = r[:, order.argsort()] * unit
    for count in range(1, min(len(y) // 2, y.shape[1]) + 1):
        chosen, basis = order[:count], q[:, :count]
        if abs(r[count - 1, chosen[-1]]) <= _ROUNDING * unit[chosen[-1]]:
            return
        loadings = solve_triangular(r[:count, chosen], r[:count])
        leverages = weights + np.square(basis).sum(1)
        left_out = (z - basis @ r[:count]) / np.maximum(1 - leverages, 1e-6)[:, None]
        offsets = centre - centre[chosen] @ loadings
        yield int(chosen[-1]), Components(offsets, loadings, np.linalg.norm(left_out, axis=0))


def leading_basis(z: Floats, rank: int) -> Floats:
    """The leading left singular vectors (n, at most rank), from the smaller Gram matrix."""
    wide = z.shape[1] > len(z)
    values, vectors = np.linalg.eigh(z @ z.T if wide else z.T @ z)
    keep = np.flatnonzero(values > 1e-14 * values[-1])[::-1][:rank]
    return vectors[:, keep] if wide else z @ (vectors[:, keep] / np.sqrt(values[keep]))


def is_names(inputs: Any) -> bool:
    """Whether a user's `inputs` only name the columns, and give no distribution."""
    return isinstance(inputs, list | tuple) and all(isinstance(name, str) for name in inputs)


def read_inputs(x: Any, inputs: Any) -> tuple[Inputs, Floats]:
    """A table of runs as points (n, d), with the given inputs or else the box that it spans."""
    x = table = _as_table(x)
    if inputs is None or is_names(inputs):
        names, inputs = list(inputs) if inputs else _labels(x), None
        x = by_label(x, names or (), "x") if names else x
    else:
        inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        x, names = inputs.in_order(x), list(inputs.names)
    points = _numbers(x, names, table, "x")
    if (count := inputs.dim if inputs else len(names or points.T)) != points.shape[1]:
        raise ValueError(
            f"`x` needs one column for each of the {count} inputs; got {points.shape[1]}. "
            "Pass one run per row."
        )
    _refuse(~np.isfinite(points), points, names, table, "x", "Fill it in, or drop that run.")
    if inputs is None:
        lower, upper = points.min(0), points.max(0)
        room = is_constant(points) * np.where(lower == 0, 0.01, 0.01 * abs(lower))
        inputs = Box(lower - room, upper + room, names)
    return inputs, points


def read_outputs(y: Any, outputs: Any, runs: int) -> tuple[Outputs, Floats]:
    """A table of outputs as values (runs, m), with NaN where one is missing."""
    y = table = _as_table(y)
    given = _labels(y) if outputs is None else outputs
    labels = None if given is None else Outputs.checked(given)
    names = labels.names if labels and labels.named else None
    values = _numbers(by_label(y, names, "y") if names else y, names, table, "y")
    if len(values) != runs:
        raise ValueError(
            f"`y` needs {runs} rows, one for each row of `x`; got shape {values.shape}. Pass one "
            "run per row."
        )
    labels = labels or Outputs(values.shape[1])
    labels.require_count(values.shape[1], "`y`")
    _refuse(np.isinf(values), values, names, table, "y", "Mark a failed run with NaN.")
    return labels, values


def _as_table(data: Any) -> Any:
    """A Series as one column, since its own labels belong to its rows."""
    return data.to_frame() if hasattr(data, "to_frame") else data


def _labels(table: Any) -> list[str] | None:
    """The names of a table's columns, if it has any."""
    labels = labels_of(table)
    return None if labels is None else [str(label) for label in labels]


def _numbers(data: Any, names: Any, table: Any, argument: str) -> Floats:
    """The chosen columns of a table, as a new array (n, columns). A vector is one column."""
    try:
        values = as_float64(data, argument).numpy(force=True).copy()
    except ValueError as error:
        cells = np.asarray(data, dtype=object)
        cells = cells[:, None] if cells.ndim == 1 else cells
        if cells.ndim != 2 or not (text := np.vectorize(_is_text, otypes=[bool])(cells)).any():
            raise
        row, column = np.argwhere(text)[np.argmin([_parses(cell) for cell in cells[text]])]
        raise ValueError(
            f"`{argument}` needs numbers; got the text {cells[row, column]!r} in "
            f"{_place(names, table, row, column)}. Drop that column, convert it to numbers, or "
            "name it as a `Categorical` in `inputs`."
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


def _place(names: Any, table: Any, row: int, column: int) -> str:
    label = table.index[row] if hasattr(table, "iloc") else row
    where = f"row {row}" if label == row else f"row {row} (labelled {label})"
    return f"column {names[column]!r}, {where}" if names else f"column {column}, {where}"


def _refuse(bad: Any, values: Floats, names: Any, table: Any, argument: str, remedy: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"`{argument}` needs finite values; got {values[row, column]} in "
            f"{_place(names, table, row, column)} ({bad.any(1).sum()} rows have one). {remedy}"
        )
