"""Points and outputs as they come back from simulators, text files and data frames."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from gpsparse._checks import as_float64
from gpsparse.grids.layout import Box, Floats

# Eight significant digits move a number by at most 5e-8 of itself.
_ROUNDING = 6e-8
# Points within this fraction of an input's interquartile range are as good as the same. They arise
# where a distribution's nodes crowd against the end of its support.
_TWINS = 1e-5


def as_numbers(values: Any, name: str) -> Floats:
    """An array of float64, with NaN for what is absent: masked entries, `None` and pandas's NA."""
    return as_float64(_with_nan(values), name).numpy(force=True)


def _with_nan(values: Any) -> Any:
    """`None` and a bare NA, which are mistakes elsewhere, mark a failed run."""
    if isinstance(values, np.ndarray) and values.dtype == object:
        values = values.tolist()
    if isinstance(values, list | tuple):
        return [_with_nan(item) for item in values]
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.promote_types(values.dtype, torch.float64)).numpy()
    return math.nan if values is None or type(values).__name__ == "NAType" else values


def has_width(y: Floats, outputs: int | None) -> bool:
    """Whether values (n, k) go with runs of so many outputs. Failed runs may have any number."""
    return y.shape[1] > 0 and (outputs in (None, y.shape[1]) or not np.isfinite(y).all(1).any())


def tolerance(points: Floats, box: Box) -> Floats:
    """How far text may move each coordinate of points (n, d).

    The three terms allow for eight significant digits, for eight decimal places where those can
    tell points apart, and for six digits where zero is near the box.
    """
    width = box.width / box.slopes(points)
    return _ROUNDING * np.abs(points) + np.minimum(6e-9, 1e-3 * width) + 6e-6 * width


def scaled(x: Any, box: Box) -> Floats:
    """Points (..., d) in units that make distances along different inputs comparable."""
    return box.straighten(np.asarray(x, dtype=np.float64)) / box.width


class Finder:
    """Tells which of some numbered points, (n, d), rounded ones stand for."""

    def __init__(self, rows: list[int], points: Floats, box: Box) -> None:
        self._rows, self._points, self._box = np.array(rows), points, box
        self._tree = KDTree(scaled(points, box))
        self._range, self._values = (points.min(0), points.max(0)), list(map(np.unique, points.T))
        quartiles = torch.tensor([[0.25], [0.75]]).double().expand(2, points.shape[1])
        self._spread = box.quantiles(quartiles).diff(dim=0)[0].numpy()

    def __call__(self, x: Floats) -> list[list[int]]:
        """Each point's row, or those of all the twins that it could be, nearest first."""
        self._box.straighten(x)  # Names an input that is outside its support.
        nearest = self._tree.query(scaled(x.clip(*self._range), self._box))[1]
        matches = [[index] for index in nearest]
        exact = np.isclose(x, self._points[nearest], rtol=1e-14, atol=0).all(1)
        for at in np.flatnonzero(self._crowded(x) & ~exact).tolist():
            matches[at] = self._twins(x[at], at) or matches[at]
        found = self._points[[first for first, *_ in matches]]
        stray = ~(np.abs(x - found) <= tolerance(found, self._box)).all(1)
        if stray.any():
            at = int(stray.argmax())
            raise ValueError(
                f"`x` needs points from `ask`; row {at}, {x[at].tolist()}, was not asked for. The "
                f"nearest that was is {found[at].tolist()}. Check the order of the columns, and "
                "keep at least 8 digits. Nothing was recorded."
            )
        return [self._rows[match].tolist() for match in matches]

    def _crowded(self, x: Floats) -> NDArray[np.bool_]:
        """Whether any coordinate of each point could be either of two values."""
        reach = _ROUNDING * np.abs(x)
        ends = zip(self._values, (x - reach).T, (x + reach).T)
        counts = [each.searchsorted(b, "right") - each.searchsorted(a) for each, a, b in ends]
        return np.max(counts, axis=0) > 1

    def _twins(self, x: Floats, position: int) -> list[int]:
        gaps = np.abs(self._points - x)
        near = np.flatnonzero((gaps <= _ROUNDING * np.abs(x)).all(1))
        near = near[np.argsort((gaps[near] / self._spread).sum(1))]
        points = self._points[near]
        if (apart := (np.abs(points - points[:1]) > _TWINS * self._spread).any(1)).any():
            raise ValueError(
                f"Row {position} of `x`, {x.tolist()}, could be {points[0].tolist()} or "
                f"{points[apart][0].tolist()}: the inputs' ranges are narrow for their size. Write "
                "points with 17 digits. Nothing was recorded."
            )
        return near.tolist()
