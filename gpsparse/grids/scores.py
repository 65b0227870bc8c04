"""Maps from an input to a *score* z, in which simulators are smooth. Nodes lie in |z| ≤ `REACH`."""

import math
from typing import Any

import numpy as np
import scipy

from gpsparse.grids.laws import REACH, Floats

# Normal scores stop here, where the tail's probability leaves the range of float64.
_LARGEST_SCORE = 38.0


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
