"""Points and outputs as they come back from simulators, text files and data frames."""

import math
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpsparse._checks import as_float64
from gpsparse.grids.layout import Box, Floats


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
    return 6e-8 * np.abs(points) + np.minimum(6e-9, 1e-3 * width) + 6e-6 * width


def scaled(x: Any, box: Box) -> Floats:
    """Points (..., d) in units that make distances along different inputs comparable."""
    return box.straighten(np.asarray(x, dtype=np.float64)) / box.width


class Finder:
    """Tells which of some numbered points, (n, d), rounded ones stand for."""

    def __init__(self, rows: list[int], points: Floats, box: Box) -> None:
        self._rows, self._points, self._box = np.array(rows), points, box
        self._tree = KDTree(scaled(points, box))
        self._range = points.min(0), points.max(0)

    def __call__(self, x: Floats) -> list[int]:
        self._box.straighten(x)  # Names an input that is outside its support.
        nearest, second = self._tree.query(scaled(x.clip(*self._range), self._box), k=2)[1].T
        found = self._points[nearest]
        stray = ~(np.abs(x - found) <= tolerance(found, self._box)).all(1)
        if stray.any():
            at = int(stray.argmax())
            raise ValueError(
                f"`x` needs points from `ask`; row {at}, {x[at].tolist()}, was not asked for. The "
                f"nearest that was is {found[at].tolist()}. Check the order of the columns, and "
                "keep at least 8 digits. Nothing was recorded."
            )
        # The tree gives an index past the end if there is no second point.
        rival = self._points[second % len(self._points)]
        rivalled = (np.abs(x - rival) <= 6e-8 * np.abs(rival)).all(1) & (second < len(self._points))
        exact = np.isclose(x, found, rtol=1e-14, atol=0).all(1)
        if (unclear := rivalled & ~exact).any():
            at = int(unclear.argmax())
            raise ValueError(
                f"Row {at} of `x`, {x[at].tolist()}, could be {found[at].tolist()} or "
                f"{rival[at].tolist()}: the inputs' ranges are narrow for their size. Write points "
                "with 17 digits. Nothing was recorded."
            )
        return self._rows[nearest].tolist()
