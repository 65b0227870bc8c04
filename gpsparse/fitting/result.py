"""What `fit` found, as a table."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsparse.grids.grid import SparseGrid, penalties_for


@dataclass(frozen=True, repr=False)
class FitResult:
    """Prints as a table with one row per axis.

    Attributes:
        grid: The design that was fitted on.
        names, nu, flags: One per axis. A flag is "", "lower bound", "upper bound",
            "not identified", "frozen" or "held at width".
        lengthscale: (d,) λ. If outputs have their own, the shortest on each axis.
        log_likelihood: The log marginal likelihood, without priors.
        converged: Whether the optimiser reached a maximum.
        estimated: Whether `log_likelihood` is a stochastic estimate, as for large noisy models.
        noise_on_bound: Whether a learned noise stopped at its constraint, in the units of y.
        rounding: 0, or the standard deviation of rounding in y that the model treats as noise.
            `log_likelihood` is then an approximation, on the coarse part of the design.
    """

    grid: SparseGrid
    names: tuple[str, ...]
    nu: tuple[float, ...]
    lengthscale: Tensor
    flags: tuple[str, ...]
    log_likelihood: float
    converged: bool
    estimated: bool
    rounding: float
    noise_on_bound: bool

    @property
    def exponents(self) -> Tensor:
        """log₂(λ / width), (d,)."""
        return (self.lengthscale / (self.grid.bounds[1] - self.grid.bounds[0])).log2()

    @property
    def penalties(self) -> Tensor:
        """The penalties that these lengthscales suggest: max(0, round(log₂(λ / width)))."""
        return torch.from_numpy(penalties_for(self.exponents.exp2().numpy()))

    def next_grid(self, **arguments: Any) -> SparseGrid:
        """The DASG for these lengthscales and ν, on the same box and with the same rule.

        Give `level` or `max_points`, and any other argument of `SparseGrid.from_lengthscales`.
        The default `tuning` leaves p / ω of each penalty. The first level of an axis removes an
        error of order 1 / λ, whatever ν is, so the whole penalty would starve the interactions.
        """
        lower, upper = self.grid.bounds
        nu = [4.5 if value == math.inf else value for value in self.nu]
        tuning = self.penalties * (1 - 1 / (torch.tensor(nu) + 0.5)).clamp_min(0)
        defaults = {"lower": lower, "upper": upper, "rule": self.grid.rule, "tuning": tuning}
        return SparseGrid.from_lengthscales(self.lengthscale, nu, **defaults | arguments)

    def __repr__(self) -> str:
        rows = [("input", "nu", "lengthscale", "log2(l/width)", "design p", "suggested p", "")]
        numbers = self.lengthscale, self.exponents, self.grid.penalties, self.penalties
        for name, nu, flag, length, exponent, old, new in zip(
            self.names, self.nu, self.flags, *numbers
        ):
            rows.append(
                (name, f"{nu:g}", f"{length:.4g}", f"{exponent:.2f}", f"{old:g}", f"{new:g}", flag)
            )
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = [
            "  ".join(
                [row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]
            ).rstrip()
            for row in rows
        ]
        summary = f"log likelihood {self.log_likelihood:.2f}{' (estimated)' * self.estimated}"
        summary += (
            f" on {len(self.grid):,} points; {'converged' if self.converged else 'NOT converged'}"
        )
        if self.rounding:
            summary += f"; rounding of about {self.rounding:.1g} in y is treated as noise"
        if self.noise_on_bound:
            summary += "; the noise is on its lower bound: rescale y, or set `noise_constraint`"
        return "\n".join([*lines, summary])
