"""What `fit` found, as a table."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsparse.core.design import optimal_grid
from gpsparse.fitting.uncertainty import Uncertainty
from gpsparse.grids.grid import SparseGrid, penalties_for


@dataclass(frozen=True, repr=False)
class FitResult:
    """Prints as a table with one row per axis.

    Attributes:
        grid: The design that was fitted on.
        names, nu: One per axis.
        lengthscale: (d,) λ. If outputs have their own, the shortest on each axis.
        log_likelihood: The log marginal likelihood, without priors.
        converged: Whether the optimiser reached a maximum.
        estimated: Whether `log_likelihood` is a stochastic estimate, as for large noisy models.
        noise_on_bound: Whether a learned noise stopped at its constraint, in the units of y.
        rounding: 0, or the standard deviation of rounding in y that the model treats as noise.
            `log_likelihood` is then an approximation, on the coarse part of the design.
        search_flags: The `flags` that the search itself raised.
        uncertainty: What `standard_errors` are computed from.
    """

    grid: SparseGrid
    names: tuple[str, ...]
    nu: tuple[float, ...]
    lengthscale: Tensor
    search_flags: tuple[str, ...]
    log_likelihood: float
    converged: bool
    estimated: bool
    rounding: float
    noise_on_bound: bool
    uncertainty: Uncertainty

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A result pickled before there were standard errors has none.
        defaults = {"search_flags": state.pop("flags", None), "uncertainty": Uncertainty(None)}
        self.__dict__.update(defaults | state)

    @property
    def exponents(self) -> Tensor:
        """log₂(λ / width), (d,)."""
        return (self.lengthscale / torch.from_numpy(self.grid.layout.box.width)).log2()

    @property
    def standard_errors(self) -> Tensor:
        """Of `exponents`, (d,), from the curvature of the log likelihood, plus any log priors.

        They allow for the other hyperparameters being unknown too, but take ν as given. An axis
        with a flag has no number: ∞ if the data do not determine it, and NaN if it was held.

        The first use costs four gradients of the likelihood per free hyperparameter, for the model
        as `fit` left it. With more than 50 of those, the table, `flags` and pickles do not start
        that work, and include the errors only once you have asked for them.
        """
        errors = self.uncertainty.errors()
        if errors is None:
            raise RuntimeError(
                "Standard errors need the fitted model; this result was pickled without them. "
                "Call `fit` again, and read `standard_errors` before pickling."
            )
        unseen = torch.tensor([flag == "not identified" for flag in self.search_flags])
        return errors.masked_fill(unseen, math.inf)

    @property
    def flags(self) -> tuple[str, ...]:
        """Per axis, "" or why its lengthscale is not an estimate with a standard error.

        "lower bound", "upper bound", "held at width", "frozen": it was not free to move.
        "not identified": the data say nothing about it, as on an axis with one node.
        "not determined": the likelihood is so flat that the standard error exceeds 3.
        """
        if (errors := self.uncertainty.errors(if_cheap=True)) is None:
            return self.search_flags
        flat = errors.isinf().tolist()
        return tuple(flag or "not determined" * a for flag, a in zip(self.search_flags, flat))

    @property
    def penalties(self) -> Tensor:
        """The penalties that these lengthscales suggest: max(0, round(log₂(λ / width)))."""
        return torch.from_numpy(penalties_for(self.exponents.exp2().numpy()))

    def optimal_grid(self, **arguments: Any) -> SparseGrid:
        """`design_for` these lengthscales and ν, on the same inputs and with the same rule.

        Give `max_points` or `tol`, and optionally `size_limit`. The design starts afresh; `refine`
        gives one that keeps the runs already made.
        """
        return optimal_grid(self.grid.layout, self.lengthscale, self.nu, **arguments)

    def next_grid(self, **arguments: Any) -> SparseGrid:
        """The DASG for these lengthscales and ν, on the same box and with the same rule.

        Give `level` or `max_points`, and any other argument of `SparseGrid.from_lengthscales`.
        The default `tuning` leaves p / ω of each penalty. The first level of an axis removes an
        error of order 1 / λ, whatever ν is, so the whole penalty would starve the interactions.
        """
        nu = [4.5 if value == math.inf else value for value in self.nu]
        tuning = self.penalties * (1 - 1 / (torch.tensor(nu) + 0.5)).clamp_min(0)
        defaults: dict[str, Any] = {"rule": self.grid.rule, "tuning": tuning}
        defaults |= self.grid.layout.box.arguments
        return SparseGrid.from_lengthscales(self.lengthscale, nu, **defaults | arguments)

    def __repr__(self) -> str:
        known = self.uncertainty.errors(if_cheap=True) is not None
        errors = self.standard_errors.tolist() if known else [math.nan] * self.grid.dim
        columns = {
            "input": self.names,
            "nu": [f"{nu:g}" for nu in self.nu],
            "lengthscale": [f"{length:.4g}" for length in self.lengthscale],
            "log2(l/width)": [f"{exponent:.2f}" for exponent in self.exponents],
            "std. error": [f"{error:.2g}" if math.isfinite(error) else "-" for error in errors],
            "design p": [f"{penalty:g}" for penalty in self.grid.penalties],
            "suggested p": [f"{penalty:g}" for penalty in self.penalties],
            "": self.flags,
        }
        rows = [tuple(columns), *zip(*columns.values())]
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = [
            "  ".join(
                [row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]
            ).rstrip()
            for row in rows
        ]
        if self.uncertainty.pending:
            lines.append("read `standard_errors` to fill in their column")
        summary = f"log likelihood {self.log_likelihood:.2f}{' (estimated)' * self.estimated}"
        summary += (
            f" on {len(self.grid):,} points; {'converged' if self.converged else 'NOT converged'}"
        )
        if self.rounding:
            summary += f"; rounding of about {self.rounding:.1g} in y is treated as noise"
        if self.noise_on_bound:
            summary += "; the noise is on its lower bound: rescale y, or set `noise_constraint`"
        return "\n".join([*lines, summary])
